/** A stretch of one mailbox, as a relay hands it to a receiver. */

import * as limits from "./limits.js";
import { RecordReader } from "./record.js";

export interface MailRecord {
  readonly offset: number;
  /** Whoever wrote the record chose it. */
  readonly milliseconds: number;
  /** An empty one only moves the reader on. */
  readonly message: Uint8Array;
}

export interface MailPage {
  /** The mailbox holds the offsets from `first` up to, and without, `end`. */
  readonly first: number;
  readonly end: number;
  readonly records: readonly MailRecord[];
}

export function decodeMailPage(data: Uint8Array): MailPage {
  const reader = new RecordReader(data, "mail", { maxSize: limits.MAIL_PAGE_SIZE });
  const readRecord = () => ({
    offset: reader.integer(),
    milliseconds: reader.roundedInteger(),
    message: reader.bytes(),
  });
  const page = {
    first: reader.integer(),
    end: reader.integer(),
    records: reader.list(() => reader.tuple(3, readRecord)),
  };
  reader.end();
  return page;
}
