/** A stretch of one mailbox, as a relay hands it to a receiver. */

import { sha256 } from "@noble/hashes/sha2.js";
import { InputError } from "../../errors.js";
import { RecordReader } from "../codec/record.js";
import * as limits from "../limits.js";

export interface MailRecord {
  readonly offset: number;
  /** Whoever wrote the record chose it. */
  readonly milliseconds: number;
  /** An empty one only moves the reader on. */
  readonly message: Uint8Array;
}

/** What a page is the answer to. */
export interface Question {
  readonly mailbox: number;
  /** Undefined where only the mailbox's bounds were asked for. */
  readonly offset: number | undefined;
}

export interface MailPage {
  /** The mailbox holds the offsets from `first` up to, and without, `end`. */
  readonly first: number;
  readonly end: number;
  readonly records: readonly MailRecord[];
  /** Version 1 does not say. */
  readonly question: Question | undefined;
}

/** Stands for a record, so that a reader need not fetch it again. */
export interface RecordDigest {
  readonly milliseconds: number;
  /** Of its message. */
  readonly digest: Uint8Array;
}

export interface MailDigest {
  readonly question: Question;
  /** Undefined if the mailbox holds no such record. */
  readonly record: RecordDigest | undefined;
}

export function decodeMailDigest(data: Uint8Array): MailDigest {
  const reader = new RecordReader(data, "mail-digest", { maxSize: limits.KIB });
  const question = { mailbox: reader.integer(), offset: reader.integer() };
  const milliseconds = reader.optional(() => reader.roundedInteger());
  const digest = reader.optional(() => reader.bytes(32));
  reader.optional(() => reader.bytes(32)); // The anchor, which is for Python's cursors.
  reader.end();
  return { question, record: digest && milliseconds !== undefined ? { milliseconds, digest } : undefined };
}

/** Which of the mailboxes that one request has waited on have something to read. */
export interface News {
  /** The question, as it stood in the path. */
  readonly places: string;
  readonly mailboxes: readonly number[];
}

export function decodeNews(data: Uint8Array): News {
  try {
    const { places, news } = JSON.parse(new TextDecoder().decode(data)) as Record<string, unknown>;
    if (typeof places === "string" && Array.isArray(news) && news.every(Number.isSafeInteger)) {
      return { places, mailboxes: news as number[] };
    }
  } catch {
    // It is no JSON object, which the error below covers.
  }
  throw new InputError("it is no list of mailboxes");
}

export function digestOf({ milliseconds, message }: MailRecord): RecordDigest {
  return { milliseconds, digest: sha256(message) };
}

export function decodeMailPage(data: Uint8Array): MailPage {
  const reader = new RecordReader(data, "mail", { maxSize: limits.MAIL_PAGE_SIZE, newestVersion: 2 });
  const readRecord = () => ({
    offset: reader.integer(),
    milliseconds: reader.roundedInteger(),
    message: reader.bytes(),
  });
  const readQuestion = () => ({ mailbox: reader.integer(), offset: reader.optional(() => reader.integer()) });
  const page = {
    first: reader.integer(),
    end: reader.integer(),
    records: reader.list(() => reader.tuple(3, readRecord)),
    question: reader.version === 2 ? readQuestion() : undefined,
  };
  reader.end();
  return page;
}
