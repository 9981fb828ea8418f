/** What a joining device asks for, and whom it believes. All trust comes from the ticket's fingerprint. No I/O. */

import { AlarmError, attempt, InputError, quoted, TicketError, VersionError, type Warn } from "../../errors.js";
import type { Block } from "../../format/codec/armor.js";
import { canonicalLabel } from "../../format/commands/order.js";
import { TICKET_PREFIX, type Ticket } from "../../format/commands/ticket.js";
import type { KeyFile } from "../../format/key-file.js";
import { canonicalName } from "../../format/names/names.js";
import { Parameters } from "../../format/parameters.js";
import { Lineage } from "../../format/rotation/lineage.js";
import { linksAmong } from "../../format/rotation/links.js";

const LINEAGE_KINDS = ["link", "rival-link", "retirement"];

/** Who is joining. */
export interface Applicant {
  readonly ticket: Ticket;
  readonly name: string;
  readonly device: string | undefined;
}

export function applicantFor(ticket: Ticket, given: { name?: string; device?: string }): Applicant {
  // Errors quote a name or a label.
  if ([given.name, given.device].some((text) => String(text).includes(TICKET_PREFIX))) {
    throw new InputError("`name` or `device` holds a ticket; that goes in the first argument");
  }
  const text = given.name ?? ticket.name;
  if (text === undefined) throw new InputError("this ticket is for many names; pass this device's as `name`");
  const name = canonicalName(text);
  if (ticket.name !== undefined && name !== ticket.name) {
    throw new TicketError("outside-ticket", `the ticket is only for ${quoted(ticket.name)}; leave \`name\` out`);
  }
  return { ticket, name, device: given.device === undefined ? undefined : canonicalLabel(given.device) };
}

export function lineageRecords(blocks: readonly Block[]): Uint8Array[] {
  return blocks.filter(({ kind }) => LINEAGE_KINDS.includes(kind)).map(({ data }) => data);
}

/** The ticket's generation, if a server's `params.pub` has it. */
export function findGeneration({ fingerprint }: Ticket, blocks: readonly Block[]): Parameters | undefined {
  const listed = blocks
    .filter(({ kind }) => kind === "parameters")
    .map(({ data }) => attempt(() => new Parameters(data)));
  const linked = linksAmong(lineageRecords(blocks)).map(({ parameters }) => parameters);
  const found = [...listed, ...linked]
    .filter((each) => each instanceof Parameters)
    .find((each) => each.fingerprint === fingerprint);
  const newer = listed.find((each) => each instanceof VersionError);
  if (!found && newer) throw newer;
  return found;
}

/** With the links that a server offers. No ticket is shown to either side of a fork. */
export function follow(known: Lineage, records: readonly Uint8Array[], trust: string | undefined, warn: Warn): Lineage {
  let lineage = known.extended(records, warn);
  if (trust !== undefined) lineage = lineage.trusting(trust, records, warn);
  if (lineage.alarm) throw new AlarmError(lineage.alarm);
  return lineage;
}

/** The generation that an order is addressed to. */
export function addresseeIn({ generations, newest }: Lineage): Parameters {
  return (generations.find(({ retiredFrom }) => retiredFrom === Infinity) ?? newest).parameters;
}

export function checkKeyFile({ keys, lineage }: KeyFile, { ticket, name }: Applicant): void {
  if (keys[0].name !== name || !lineage.withFingerprint(ticket.fingerprint)) {
    throw new InputError("the receipt holds a key of another name or authority; tell the authority's operator");
  }
}
