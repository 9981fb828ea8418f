/** A message that is ready for the bus, with all that it takes to post the same bytes again. */

import { sha256 } from "@noble/hashes/sha2.js";
import { InputError } from "../../errors.js";
import { bigEndian, bytesToHex, concatBytes, equalBytes, hexToBytes, toBytes, type Bytes } from "../codec/bytes.js";
import { encodeRecord, RecordReader } from "../codec/record.js";
import * as limits from "../limits.js";
import { decodeMessage, messageId } from "./message.js";

/** No relay can tell that a message is damaged, so the record must. */
function digestOf({ fingerprint, mailbox, milliseconds, message }: PreparedMessage): Uint8Array {
  return sha256(concatBytes(hexToBytes(fingerprint), bigEndian(mailbox, 8), bigEndian(milliseconds, 8), message));
}

export class PreparedMessage {
  /** The id that its receivers see. */
  readonly id: string;

  /** @internal */
  constructor(
    /** Of the generation that it is encrypted to. */
    readonly fingerprint: string,
    readonly mailbox: number,
    /** The record's time, by which its period was chosen. */
    readonly milliseconds: number,
    readonly message: Uint8Array,
  ) {
    this.id = messageId(message);
  }

  /** From what `toBytes` gave, here or in Python. */
  static fromBytes(data: Uint8Array | ArrayBuffer): PreparedMessage {
    const maxSize = limits.BUS_RECORD_SIZE + limits.KIB;
    const reader = new RecordReader(toBytes(data, "the prepared message"), "prepared", { maxSize });
    const fingerprint = bytesToHex(reader.bytes(32));
    const mailbox = reader.integer();
    const milliseconds = reader.integer();
    const message = reader.bytes();
    const digest = reader.bytes(32);
    reader.end();
    if (mailbox > limits.MAILBOXES || milliseconds > limits.LAST_SECOND * 1000) {
      throw new InputError("the prepared record has no valid mailbox or time");
    }
    const prepared = new PreparedMessage(fingerprint, mailbox, milliseconds, message);
    if (!equalBytes(digest, digestOf(prepared))) {
      throw new InputError("the prepared record is damaged; send the message anew");
    }
    decodeMessage(message);
    return prepared;
  }

  /** It holds no plaintext and no name. */
  toBytes(): Bytes {
    const { fingerprint, mailbox, milliseconds, message } = this;
    return encodeRecord("prepared", [hexToBytes(fingerprint), mailbox, milliseconds, message, digestOf(this)]);
  }
}
