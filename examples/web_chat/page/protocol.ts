/** What the page and its worker tell each other. The worker has the key, and does all the curve work. */

import type { Status } from "keytide";

/** What the page's server says of the chat. It serves the page's code too, so it is trusted anyway. */
export interface Room {
  readonly authority: string;
  /** The text of `params.pub`. */
  readonly params: string;
  readonly relay: string;
  readonly group: string;
  readonly people: readonly string[];
}

/** No name is empty or has a capital, so these two conversations are no one's. */
export const EVERYONE = "";
export const STRANGERS = "STRANGERS";

/** A message, as the page shows it. */
export interface Line {
  readonly id: string;
  /** The other person's name, `EVERYONE`, or `STRANGERS` for private mail with no proven author. */
  readonly conversation: string;
  /** Undefined unless a proof has shown it. */
  readonly author: string | undefined;
  readonly text: string;
  /** When it was written, in milliseconds. */
  readonly time: number;
  /** When it went out, if that was much later. */
  readonly sentAt?: number;
  /** Only a line that is written here and has not gone out has this. */
  readonly unsent?: Unsent;
}

export interface Unsent {
  /** The conversations that still need their copy. */
  readonly copies: readonly string[];
  /** The first of those copies in base64, once it may have been posted. */
  readonly prepared?: string;
}

export type Request =
  | { readonly kind: "identify"; readonly room: Room; readonly ticket: string }
  | { readonly kind: "start"; readonly room: Room; readonly name: string; readonly ticket: string | undefined }
  | { readonly kind: "say"; readonly conversation: string; readonly text: string }
  | { readonly kind: "online" };

export type Report =
  | { readonly kind: "identified"; readonly name: string; readonly signedIn: readonly string[] }
  | { readonly kind: "started"; readonly lines: readonly Line[]; readonly hasUsedTheTicket: boolean }
  | { readonly kind: "line"; readonly line: Line }
  | { readonly kind: "status"; readonly status: Status; readonly sendFault: string | undefined }
  | { readonly kind: "warning"; readonly text: string }
  | { readonly kind: "not-queued"; readonly text: string; readonly reason: string }
  | { readonly kind: "no-key" }
  | { readonly kind: "failed"; readonly reason: string; readonly isTheTickets: boolean };

/** One IndexedDB database has a name's key and its history. */
export function databaseOf(room: Room, name: string): string {
  return `keytide-chat-${room.authority}-${name}`;
}

/** The same order on every device. */
export function byTime(a: Line, b: Line): number {
  return a.time - b.time || (a.id < b.id ? -1 : Number(a.id > b.id));
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
