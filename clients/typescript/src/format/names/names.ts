/** Names and groups in canonical form. A sender gets no feedback, so every path that takes a name comes through here. */

import { codePointName, InputError, quoted } from "../../errors.js";
import { bytesToHex, utf8ToBytes } from "../codec/bytes.js";
import * as limits from "../limits.js";
import { firstRefused } from "./freeform.js";

/** A canonical name, or a canonical group. */
export interface Recipient {
  readonly name: string;
  readonly isGroup: boolean;
}

/**
 * Whether Σ becomes σ or ς depends on the characters around it, and Unicode has changed its mind about these two since
 * version 14. Two machines would make two names of one text, so we make none.
 */
const UNSTABLE_BESIDE_SIGMA = /[\u0295\u{1171e}]/u;

function mapOnce(text: string): string {
  const unstable = text.includes("Σ") ? UNSTABLE_BESIDE_SIGMA.exec(text) : null;
  if (unstable) {
    throw new InputError(
      `${quoted(text)} has both Σ and ${codePointName(unstable[0])}, which versions of Unicode put into lower case ` +
        "differently; write the sigma in lower case",
    );
  }
  const words = text.split(/\p{Zs}/u).filter((word) => word !== "");
  return words.join(" ").toLowerCase().normalize("NFKC");
}

/** By the PRECIS profile NicknameCaseMapped (RFC 8266): `Pump 7` and ` pump  7` are one name. */
export function canonicalName(text: string): string {
  if (typeof text !== "string") throw new InputError("a name must be a string");
  const tooLong = () => new InputError(`${quoted(text)} is longer than ${limits.NAME_LENGTH} characters`);
  const mostCodePoints = 4 * limits.NAME_LENGTH;
  if (text.length > 2 * mostCodePoints || Array.from(text).length > mostCodePoints) throw tooLong();

  const name = mapOnce(mapOnce(text));
  if (mapOnce(name) !== name) throw new InputError(`${quoted(text)} has no stable form as a name`);
  const chars = Array.from(name);
  if (chars.length === 0) throw new InputError("a name cannot be empty");
  if (chars.length > limits.NAME_LENGTH) throw tooLong();
  const refused = firstRefused(chars);
  if (refused !== undefined) {
    throw new InputError(`${quoted(text)} has a character that a name cannot hold: ${codePointName(refused)}`);
  }
  return name;
}

/** JavaScript's own order goes by UTF-16, which puts an emoji before U+FFFD. */
function byCodePoint(a: string, b: string): number {
  return bytesToHex(utf8ToBytes(a)) < bytesToHex(utf8ToBytes(b)) ? -1 : 1;
}

/** Sorted, and with no repeat. */
export function canonicalGroups(groups: string | readonly string[]): string[] {
  return [...new Set([groups].flat().map(canonicalName))].sort(byCodePoint);
}

export function oneRecipient({ to, group }: { to?: string; group?: string }): Recipient {
  if (to !== undefined && group === undefined) return { name: canonicalName(to), isGroup: false };
  if (group !== undefined && to === undefined) return { name: canonicalName(group), isGroup: true };
  throw new InputError("a message is for exactly one name or one group; give either `to` or `group`");
}

/** The same for equal recipients, and only for those. */
export function recipientId({ name, isGroup }: Recipient): string {
  return `${isGroup ? "group" : "name"}:${name}`;
}
