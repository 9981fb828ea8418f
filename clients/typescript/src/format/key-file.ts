/** A holder's private keys, with all else that a device needs. */

import { InputError, type Warn } from "../errors.js";
import { unwrapKey, type Identity } from "./age/files.js";
import { isAgeFile } from "./age/stanza.js";
import { AGE_KIND, unwrapAll, type Block } from "./codec/armor.js";
import { toBytes, type Data } from "./codec/bytes.js";
import { RecordReader } from "./codec/record.js";
import { checkSignedRecord, SIGNATURE_SIZE } from "./codec/signing.js";
import * as limits from "./limits.js";
import { recipientId, type Recipient } from "./names/names.js";
import { DIMENSIONS, G2_SIZE, Parameters } from "./parameters.js";
import { Lineage } from "./rotation/lineage.js";
import { pathOf } from "./tree.js";

/** One leaf's key in one generation. It is signed, so that damage shows at once and not when a node is first used. */
export class Key {
  readonly parameters: Parameters;
  readonly bus: string;
  readonly leaf: number;
  readonly issuedPeriod: number;
  readonly name: string;
  readonly groups: readonly string[];
  /** The name, and then each group. */
  readonly recipients: readonly [Recipient, ...Recipient[]];
  /** The generation and the leaf. */
  readonly id: string;
  // The secrets are private fields, which no log or debugger's summary shows.
  readonly #record: Uint8Array;
  readonly #paths: readonly Uint8Array[];
  readonly #vectorSize: number;

  constructor(record: Uint8Array) {
    const reader = new RecordReader(record, "key", { maxSize: limits.KEY_SIZE });
    this.parameters = new Parameters(reader.bytes().slice());
    this.bus = reader.text();
    this.leaf = reader.integer();
    this.issuedPeriod = reader.integer();
    this.name = reader.text();
    this.groups = reader.list(() => reader.text(), limits.GROUPS);
    this.#paths = reader.list(() => reader.bytes(), 1 + limits.GROUPS);
    reader.bytes(SIGNATURE_SIZE);
    reader.end();
    checkSignedRecord(record, this.parameters.signingKey, "key");

    this.#record = record;
    this.#vectorSize = DIMENSIONS[this.parameters.scheme] * G2_SIZE;
    this.recipients = [{ name: this.name, isGroup: false }, ...this.groups.map((name) => ({ name, isGroup: true }))];
    this.id = `${this.parameters.generationId}-${this.leaf}`;
    const pathSize = pathOf(this.parameters, this.leaf).length * this.#vectorSize;
    const hasAllPaths = this.#paths.length === this.recipients.length;
    if (this.leaf >= this.parameters.capacity || !hasAllPaths || this.#paths.some((path) => path.length !== pathSize)) {
      throw new InputError("the key does not fit its parameters");
    }
  }

  encode(): Uint8Array {
    return this.#record;
  }

  /** The private vector of one of `recipients`, at a node of the leaf's path. */
  vector(recipient: Recipient, node: number): Uint8Array {
    const path = this.#paths[this.recipients.map(recipientId).indexOf(recipientId(recipient))];
    const depth = pathOf(this.parameters, this.leaf).indexOf(node);
    if (!path || depth < 0) throw new InputError(`node ${node} does not fit the key`);
    return path.subarray(depth * this.#vectorSize, (depth + 1) * this.#vectorSize);
  }

  /** The name's vector for the leaf itself, which no other holder has. */
  leafVector(): Uint8Array {
    return this.vector(this.recipients[0], this.parameters.capacity + this.leaf);
  }
}

/** One holder's key in each of its generations, oldest first, and the links between them. */
export interface KeyFile {
  readonly keys: readonly [Key, ...Key[]];
  readonly lineage: Lineage;
}

export function readKeyFile([head, ...tail]: readonly [Block, ...Block[]], warn: Warn): KeyFile {
  const first = new Key(head.data);
  const later = tail.filter(({ kind }) => kind === "key").map(({ data }) => new Key(data));
  const [other, ...others] = tail.filter(({ kind }) => kind !== "key");
  const lineage = other ? Lineage.fromBlocks([other, ...others], warn) : new Lineage(first.parameters);
  let generation = 0;
  for (const key of [first, ...later]) {
    if (key.name !== first.name || !lineage.generationOf(key.parameters)) {
      throw new InputError("the key file holds keys of different names or authorities");
    }
    if (key.parameters.generation <= generation) throw new InputError("the key file holds two keys of one generation");
    generation = key.parameters.generation;
  }
  return { keys: [first, ...later], lineage };
}

/** From its contents, which may be wrapped to an age key. */
export async function openKeyFile(text: Data, identity: Identity | undefined, warn: Warn): Promise<KeyFile> {
  const what = "the key file";
  let wrapped: Uint8Array = toBytes(text, what);
  if (!isAgeFile(wrapped)) {
    const blocks = unwrapAll(text, what);
    if (blocks[0].kind !== AGE_KIND) return readKeyFile(blocks, warn);
    wrapped = blocks[0].data;
  }
  return readKeyFile(unwrapAll(await unwrapKey(wrapped, [identity], what), what), warn);
}
