/** Tells apart the forms that a ciphertext comes in, and says in which order to search for its period. */

import { InputError, NoKeyError } from "../errors.js";
import { isAgeFile, STANZA_TAG, type AgeStanza } from "../format/age/stanza.js";
import { AGE_KIND, unwrapAll } from "../format/codec/armor.js";
import { toBytes, type Data } from "../format/codec/bytes.js";
import * as limits from "../format/limits.js";
import { decodeMessage, MAGIC, type Message } from "../format/mail/message.js";
import type { Holdings } from "./home/rules.js";

/** Base64, line ends and UTF-16 together take under four bytes for each. */
const ARMOURED_SIZE = 4 * limits.MESSAGE_SIZE;

/** The bytes of a message or an age file, either of which may have come as text. */
export function withoutArmor(given: Data): Uint8Array {
  const data = toBytes(given, "the message");
  if (data[0] === MAGIC || isAgeFile(data)) return data;
  const [{ kind, data: inside }] = unwrapAll(given, "the message", ARMOURED_SIZE);
  if (kind !== "message" && kind !== AGE_KIND) throw new InputError(`expected a message, but found a ${kind} block`);
  return inside;
}

export function messagesIn(stanzas: readonly AgeStanza[]): Message[] {
  if (stanzas.length > limits.STANZAS) throw new InputError(`the file has over ${limits.STANZAS} recipients`);
  const ours = stanzas.filter(({ args }) => args.length === 1 && args[0] === STANZA_TAG);
  if (ours.length === 0) throw new NoKeyError("it is an age file with no Keytide recipient");
  return ours.map(({ body }) => decodeMessage(toBytes(body, "a stanza")));
}

/** The shown periods, and then those that are held, outwards from the likely time. */
export function likeliestFirst(holdings: Holdings, messages: readonly Message[], likelyTime: number): number[] {
  const shown = messages.flatMap(({ shownPeriod }) => shownPeriod ?? []);
  const likeliest = holdings.lineage.base.schedule.periodAt(likelyTime);
  const held = shown.length === messages.length ? [] : holdings.periods();
  return [...new Set([...shown, ...held.sort((a, b) => Math.abs(a - likeliest) - Math.abs(b - likeliest))])];
}
