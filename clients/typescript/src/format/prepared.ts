/** A message that is ready for the bus, with all that it takes to post the same bytes again. */

import { InputError } from "../errors.js";
import { bytesToHex, hexToBytes, toBytes, type Bytes } from "./bytes.js";
import * as limits from "./limits.js";
import { decodeMessage, messageId } from "./message.js";
import { encodeRecord, RecordReader } from "./record.js";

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
    reader.end();
    if (mailbox > limits.MAILBOXES || milliseconds > limits.LAST_SECOND * 1000) {
      throw new InputError("the prepared record has no valid mailbox or time");
    }
    decodeMessage(message);
    return new PreparedMessage(fingerprint, mailbox, milliseconds, message);
  }

  /** It holds no plaintext and no name. */
  toBytes(): Bytes {
    return encodeRecord("prepared", [hexToBytes(this.fingerprint), this.mailbox, this.milliseconds, this.message]);
  }
}
