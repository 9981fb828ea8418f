/** Says whether mail is getting through, and whether the key is revoked. */

import type { Status } from "keytide";
import { formatMoment } from "./bubble.js";
import { byId, setText } from "./dom.js";

/** Undefined while all is well. */
function troubleOf(status: Status, sendFault: string | undefined): string | undefined {
  if (status.revokedFrom !== undefined) return "Revoked";
  if (!navigator.onLine) return "Offline · what you write is sent later";
  if (status.syncFault !== undefined) return "Reconnecting…";
  if (status.rotationFault !== undefined) return "Cut off by a change of the master key";
  if (status.clockFault !== undefined) return "This device's clock is behind";
  if (sendFault !== undefined) return "Cannot send · trying again";
  return status.upToDate ? undefined : "Connecting…";
}

export function showStatus(status: Status, sendFault: string | undefined): void {
  const { name, periodLength, revokedFrom } = status;
  const trouble = troubleOf(status, sendFault);
  const title = `${name}${revokedFrom === undefined ? "" : " (revoked)"} · Keytide chat`;
  if (document.title !== title) document.title = title;
  setText("name", name);
  setText("connection", trouble ?? "Connected");
  byId("connection", HTMLElement).classList.toggle("troubled", trouble !== undefined);
  setText("fault", sendFault ?? status.syncFault ?? status.rotationFault ?? status.clockFault ?? "");
  setText("missed", status.missedMail === undefined ? "" : `Mail was lost on ${status.missedMail}`);
  if (revokedFrom === undefined) return;
  const since = formatMoment(revokedFrom * periodLength * 1000);
  setText("revoked", `This device is revoked. It cannot write, or read what was sent from ${since} on.`);
  byId("fields", HTMLFieldSetElement).disabled = true;
}
