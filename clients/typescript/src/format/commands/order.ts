/** The order by which a ticket's bearer enrols, as the command that only the authority can read. */

import { sha256 } from "@noble/hashes/sha2.js";
import { InputError, quoted } from "../../errors.js";
import { bytesToHex, concatBytes, END_MARK, hexToBytes, utf8ToBytes } from "../codec/bytes.js";
import { encodeRecord, type Field } from "../codec/record.js";
import { SIGNATURE_SIZE, type SigningKey } from "../codec/signing.js";
import * as limits from "../limits.js";
import { canonicalName } from "../names/names.js";
import type { Parameters } from "../parameters.js";

export const NONCE_SIZE = 16;
export const COMMAND_ID_SIZE = 16;
const PADDED_TO = 512;
/** A new device may not know the time. */
const NO_TIME = 0;

export interface Order {
  /** The ticket's. */
  readonly key: SigningKey;
  readonly nonce: Uint8Array;
  readonly name: string;
  /** Undefined leaves the label to the authority. */
  readonly device: string | undefined;
  /** An age recipient. */
  readonly wrapTo: string;
}

export interface Command {
  /** In hex. Its receipt has the same. */
  readonly id: string;
  readonly record: Uint8Array;
}

/** As an order has it. */
export function canonicalLabel(text: string): string {
  const label = canonicalName(text);
  if (Array.from(label).length > limits.LABEL_LENGTH) {
    throw new InputError(`the device's label ${quoted(text)} is longer than ${limits.LABEL_LENGTH} characters`);
  }
  return label === "default" ? "" : label;
}

/** All of the record but its signature. */
function bytesToSign({ key, nonce, name, device, wrapTo }: Order, { fingerprint }: Parameters): Uint8Array {
  const [period, groups, reissue] = [undefined, [], false];
  const fields: Field[] = [hexToBytes(fingerprint), key.publicBytes, nonce, NO_TIME, NO_TIME];
  fields.push("enroll", name, period, groups, reissue, wrapTo);
  if (device !== undefined) fields.push(encodeRecord("order-extras", [false, device, undefined, undefined, false]));
  const version = device === undefined ? 1 : 2;
  return encodeRecord("order", [...fields, new Uint8Array(SIGNATURE_SIZE)], version).subarray(0, -SIGNATURE_SIZE);
}

/** With HPKE, whose packages are loaded only now. */
async function encrypt(order: Uint8Array, { commandKey, fingerprint }: Parameters): Promise<Uint8Array> {
  const [{ CipherSuite, HkdfSha256 }, { DhkemX25519HkdfSha256 }, { Chacha20Poly1305 }] = await Promise.all([
    import("@hpke/core"),
    import("@hpke/dhkem-x25519"),
    import("@hpke/chacha20poly1305"),
  ]);
  const suite = new CipherSuite({
    kem: new DhkemX25519HkdfSha256(),
    kdf: new HkdfSha256(),
    aead: new Chacha20Poly1305(),
  });
  const padded = new Uint8Array(Math.ceil((order.length + 1) / PADDED_TO) * PADDED_TO);
  padded.set([...order, END_MARK]);
  const recipientPublicKey = await suite.kem.deserializePublicKey(commandKey.slice().buffer);
  const info = concatBytes(utf8ToBytes("keytide/1/command"), hexToBytes(fingerprint));
  const { enc, ct } = await suite.seal({ recipientPublicKey, info }, padded);
  return concatBytes(new Uint8Array(enc), new Uint8Array(ct));
}

export async function makeCommand(order: Order, generation: Parameters): Promise<Command> {
  const signed = bytesToSign(order, generation);
  return {
    id: bytesToHex(sha256(signed).subarray(0, COMMAND_ID_SIZE)),
    record: encodeRecord("command", [await encrypt(concatBytes(signed, order.key.sign(signed)), generation)]),
  };
}
