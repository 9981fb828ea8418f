/** The library speaks of tickets, to a programmer. A person was given a link or a password, and gets these words. */

import { TicketError, UnavailableError } from "keytide";
import { messageOf } from "../protocol.js";

const ASK_AGAIN = "Ask whoever sent it for a new one.";

function describeRefusal(reason: string): string {
  switch (reason) {
    case "damaged":
      return "This link is damaged or cut short. Copy it again, whole, or ask for a new one.";
    case "ticket-used":
      return "This link has been used already. Ask for a new one, and say so if it was not you who used it.";
    case "ticket-expired":
      return `This link has expired. ${ASK_AGAIN}`;
    case "ticket-cancelled":
      return `This link has been cancelled. ${ASK_AGAIN}`;
    case "foreign":
    case "unknown-ticket":
      return `This link is not for this chat. ${ASK_AGAIN}`;
    case "outside-ticket":
      return "This link is not for one person. Ask whoever sent it for one of your own.";
    case "name-taken":
      return "This link is for a first device, and you have one already. Ask for a link that adds a device.";
    case "revoked":
      return "Your access to this chat has been revoked. Ask whoever runs it.";
    case "many-devices":
      return "You have as many devices as one person can have. Ask whoever runs this chat to revoke one.";
    default:
      return `This device cannot be added (${reason}). Tell whoever runs this chat.`;
  }
}

export function describeFailure(error: unknown): string {
  if (error instanceof TicketError) return describeRefusal(error.reason);
  if (error instanceof UnavailableError) return "The chat does not answer. Check the connection, and start again.";
  return messageOf(error);
}
