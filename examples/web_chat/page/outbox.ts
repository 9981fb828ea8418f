/** The message that the relay has not yet confirmed. A retry posts the same bytes, so that no one sees it twice. */

import { PreparedMessage } from "keytide";

interface Entry {
  readonly to: string;
  readonly text: string;
  /** In base64. */
  readonly prepared: string;
}

/** It is kept beside the draft, so it outlasts a reload too. */
export class Outbox {
  constructor(private readonly place: string) {}

  /** Undefined unless an earlier try was for the same recipient and text. */
  find(to: string, text: string): PreparedMessage | undefined {
    const entry = JSON.parse(sessionStorage.getItem(this.place) ?? "null") as Entry | null;
    if (entry?.to !== to || entry.text !== text) return undefined;
    return PreparedMessage.fromBytes(Uint8Array.from(atob(entry.prepared), (char) => char.charCodeAt(0)));
  }

  keep(to: string, text: string, prepared: PreparedMessage): void {
    const chars = Array.from(prepared.toBytes(), (byte) => String.fromCharCode(byte));
    const entry: Entry = { to, text, prepared: btoa(chars.join("")) };
    sessionStorage.setItem(this.place, JSON.stringify(entry));
  }

  clear(): void {
    sessionStorage.removeItem(this.place);
  }
}
