/** One line of text that lets its bearer enrol. It is a secret, so no error here repeats any of it. */

import { sha256 } from "@noble/hashes/sha2.js";
import { base64urlnopad } from "@scure/base";
import { attempt, InputError, TicketError, VersionError } from "../../errors.js";
import { bytesToHex, equalBytes, type Data } from "../codec/bytes.js";
import { decodeText } from "../codec/encodings.js";
import { RecordReader } from "../codec/record.js";
import { SigningKey } from "../codec/signing.js";
import { readFingerprint } from "../codec/statement.js";
import * as limits from "../limits.js";

export const TICKET_PREFIX = "ktticket_";
/** What mail puts into a long line. */
const GAP = String.raw`[\s>\u0085\u200b]*`;
const START = new RegExp(Array.from(TICKET_PREFIX).join(GAP), "g");
const PIECE = new RegExp(String.raw`${GAP}([\w-]+)`, "gy");
const MOST_TRIED = 16;
const MAX_SIZE = 4096;
const AUTHORITY_ID_SIZE = 8;
const CHECKSUM_SIZE = 4;
const ID_SIZE = 8;

/** What a ticket says, less its secret. Only the authority knows its limits. */
export interface TicketFacts {
  /** As `keytide ticket list` shows it. */
  readonly id: string;
  /** Of the generation in which it was made. */
  readonly fingerprint: string;
  /** Of a relay or a bus. */
  readonly address: string;
  /** Undefined if it is for a pattern of names. */
  readonly name: string | undefined;
}

export interface Ticket extends TicketFacts {
  readonly key: SigningKey;
}

/** Undefined unless its checksum holds. */
function recordOf(body: string): Uint8Array | undefined {
  let data;
  try {
    data = base64urlnopad.decode(body);
  } catch {
    return undefined;
  }
  const record = data.subarray(0, -CHECKSUM_SIZE);
  return equalBytes(data.subarray(record.length), sha256(record).subarray(0, CHECKSUM_SIZE)) ? record : undefined;
}

/** With one more piece each time, since only the checksum shows where a broken line ends. */
function* bodiesOf(text: string): Generator<string> {
  let body = "";
  for (const [, piece = ""] of text.matchAll(PIECE)) {
    if (body.length > 2 * MAX_SIZE) return;
    body += piece;
    yield body;
  }
}

function findRecord(text: string): Uint8Array | undefined {
  let tried = 0;
  for (const start of text.matchAll(START)) {
    for (const body of bodiesOf(text.slice(start.index + start[0].length))) {
      const record = recordOf(body);
      if (record) return record;
    }
    if (++tried === MOST_TRIED) break;
  }
  return undefined;
}

function decodeTicket(record: Uint8Array): Ticket {
  const reader = new RecordReader(record, "ticket", { maxSize: MAX_SIZE, newestVersion: 2 });
  const key = SigningKey.fromSeed(reader.bytes(32));
  const fingerprint = readFingerprint(reader);
  const address = reader.text();
  const name = reader.optional(() => reader.text());
  if (reader.version === 2) reader.bytes(AUTHORITY_ID_SIZE); // It names a bus's topics, and a relay tells it anyway.
  reader.end();
  return { id: bytesToHex(sha256(key.publicBytes).subarray(0, ID_SIZE)), fingerprint, address, name, key };
}

/** From any text that holds one, such as a link, or mail that has broken it into lines. */
export function readTicket(given: Data): Ticket {
  const text = decodeText(given, "the ticket", limits.TEXT_FILE_SIZE);
  const record = findRecord(text);
  if (!record && !text.toLowerCase().includes(TICKET_PREFIX)) {
    throw new TicketError("damaged", `that is no ticket: a ticket is one line that begins with ${TICKET_PREFIX}`);
  }
  const ticket = record && attempt(() => decodeTicket(record));
  if (ticket instanceof VersionError) throw ticket;
  if (!ticket || ticket instanceof InputError) {
    throw new TicketError("damaged", "the ticket is damaged or cut short; copy it again, whole");
  }
  return ticket;
}

/** It contacts no one. Throws `TicketError` if the text holds no whole ticket. */
export function describeTicket(text: Data): TicketFacts {
  const { id, fingerprint, address, name } = readTicket(text);
  return { id, fingerprint, address, name };
}
