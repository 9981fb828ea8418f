/** Says whether mail is getting through, and why a device cannot write if it never will. */

import type { Status } from "keytide";
import type { Room } from "../protocol.js";
import { formatMoment } from "./bubble.js";
import { byId, setText } from "./dom.js";
import { withdrawLinks } from "./menu.js";

/** Undefined while all is well. */
function troubleOf(room: Room, status: Status, sendFault: string | undefined): string | undefined {
  if (status.revokedFrom !== undefined) return "Revoked";
  if (!status.groups.includes(room.group)) return "Not a member";
  if (!navigator.onLine) return "Offline · what you write is sent later";
  if (status.syncFault !== undefined) return "Reconnecting…";
  if (status.rotationFault !== undefined) return "Cut off by a change of the master key";
  if (status.clockFault !== undefined) return "This device's clock is behind";
  if (sendFault !== undefined) return "Cannot send · trying again";
  return status.upToDate ? undefined : "Connecting…";
}

/** Undefined if it can write. */
function whyShutOut({ group }: Room, { revokedFrom, periodLength, groups }: Status): string | undefined {
  if (revokedFrom !== undefined) {
    const since = formatMoment(revokedFrom * periodLength * 1000);
    return `This device is revoked. It cannot write, or read what was sent from ${since} on.`;
  }
  if (groups.includes(group)) return undefined;
  return (
    `Your link did not make you a member, so you cannot read the room, or write to anyone. ` +
    `Ask for a link with the group "${group}". Then sign out under Account, and open that link.`
  );
}

export function showStatus(room: Room, status: Status, sendFault: string | undefined): void {
  const { name, revokedFrom } = status;
  const trouble = troubleOf(room, status, sendFault);
  const title = `${name}${revokedFrom === undefined ? "" : " (revoked)"} · Keytide chat`;
  if (document.title !== title) document.title = title;
  setText("name", name);
  setText("connection", trouble ?? "Connected");
  byId("connection", HTMLElement).classList.toggle("troubled", trouble !== undefined);
  setText("fault", sendFault ?? status.syncFault ?? status.rotationFault ?? status.clockFault ?? "");
  setText("missed", status.missedMail === undefined ? "" : `Mail was lost on ${status.missedMail}`);
  const shutOut = whyShutOut(room, status);
  setText("shut-out", shutOut ?? "");
  byId("fields", HTMLFieldSetElement).disabled = shutOut !== undefined;
  if (revokedFrom !== undefined) withdrawLinks("This device is revoked, so it cannot add another.");
}
