/** The words for the authority's refusals of a ticket. */

import { quoted, TicketError, UnavailableError } from "../../errors.js";
import type { Applicant } from "./rules.js";

const ASK_AGAIN = "ask for a new one";

/** A replay of the request may be granted later. */
const FOR_NOW = ["many-devices", "full"];

/** Whether no key will ever be wrapped to the age key of the request that met this error. */
export function isFinal(error: unknown): boolean {
  return error instanceof TicketError && !FOR_NOW.includes(error.reason);
}

function describe(refusal: string, applicant: Applicant): string {
  const name = quoted(applicant.name);
  switch (refusal) {
    case "unknown-ticket":
      return `the authority does not know this ticket; ${ASK_AGAIN}`;
    case "ticket-expired":
      return `the ticket has expired; ${ASK_AGAIN}`;
    case "ticket-cancelled":
      return `the ticket has been cancelled; ${ASK_AGAIN}`;
    case "ticket-used":
      return `the ticket is used up; ${ASK_AGAIN}, and say so if someone else may have used it`;
    case "outside-ticket":
      return `the ticket is not for the name ${name}; pass a \`name\` that fits its pattern`;
    case "name-taken":
      return `${name} is enrolled already; choose another name, or ask for a ticket that adds a device`;
    case "device-taken":
      return `${name} has a device with that label; pass another as \`device\`, or none`;
    case "revoked":
      return `${name} or this device is revoked, which no ticket undoes; ask the authority's operator`;
    case "many-devices":
      return `${name} has as many devices as a name can have; have one revoked first`;
    case "full":
      return "the authority has no room for another key; tell its operator";
    default:
      return `the authority refuses the ticket as ${quoted(refusal)}; tell its operator`;
  }
}

export function errorFor(refusal: string, applicant: Applicant): TicketError | UnavailableError {
  if (refusal !== "no-master-key") return new TicketError(refusal, describe(refusal, applicant));
  return new UnavailableError("the authority's worker lacks the master key that it needs to issue a key");
}
