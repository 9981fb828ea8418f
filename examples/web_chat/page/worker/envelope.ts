/** What is inside the encryption: a line's text, with its id and the time at which it was written. No I/O. */

import type { Opened, Status } from "keytide";
import { EVERYONE, STRANGERS, type Line } from "../protocol.js";

/** Milliseconds after which a line shows when it went out, so that no one can slip one into the past unnoticed. */
const DELAYED = 300_000;
/** Milliseconds by which an author's clock is believed to be ahead. */
export const MOST_AHEAD = 120_000;

interface Envelope {
  /** It stays the same if the line has to be encrypted anew, which the message's own id does not. */
  readonly id: string;
  readonly time: number;
  readonly text: string;
  /** The conversation, for the copy that goes to the author's own devices. */
  readonly to?: string;
}

export function encodeLine({ id, time, text, conversation }: Line): string {
  return JSON.stringify({ id, time, text, to: conversation } satisfies Envelope);
}

function textOf(plaintext: Uint8Array): string {
  try {
    // What is piped into `keytide send` mostly ends with a line end.
    return new TextDecoder("utf-8", { fatal: true }).decode(plaintext).replace(/\r?\n$/, "");
  } catch {
    return `(${plaintext.length} bytes that are not text)`;
  }
}

function envelopeIn(json: string): Envelope | undefined {
  try {
    const { id, time, text, to } = JSON.parse(json) as Record<string, unknown>;
    if (typeof id !== "string" || typeof text !== "string" || typeof time !== "number" || time < 0) return undefined;
    return { id, time, text, to: typeof to === "string" ? to : undefined };
  } catch {
    return undefined;
  }
}

function conversationOf({ recipient, author }: Opened, { to }: Envelope, ownName: string): string {
  if (recipient.isGroup) return EVERYONE;
  if (author?.name === undefined) return STRANGERS;
  return author.name === ownName && to !== undefined && to !== EVERYONE ? to : author.name;
}

/** Anything that is no envelope, as from `keytide send`, is shown as it is. */
export function decodeLine(opened: Opened, { name, periodLength }: Status): Line {
  const text = textOf(opened.plaintext);
  const periodBegan = opened.period * periodLength * 1000;
  const envelope = envelopeIn(text) ?? { id: opened.id, time: Date.now(), text };
  // The time is the author's word. A clock that is ahead must not pin a line to the end of the conversation.
  const time = Math.min(
    envelope.time,
    periodBegan + periodLength * 1000,
    Math.max(Date.now(), periodBegan) + MOST_AHEAD,
  );
  return {
    id: envelope.id,
    conversation: conversationOf(opened, envelope, name),
    author: opened.author?.name,
    text: envelope.text,
    time,
    sentAt: periodBegan - time > DELAYED ? periodBegan : undefined,
  };
}
