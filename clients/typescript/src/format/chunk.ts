/**
 * One piece of an update, and the rules for believing it. No I/O.
 *
 * 1. A chunk counts only if the authority's signature holds.
 * 2. It speaks only for its own period and the leaves in its range, and holds every cover node that touches them.
 * 3. So a chunk that spans a leaf without a node of its path proves that the leaf is revoked. Silence never does.
 */

import { InputError } from "../errors.js";
import { readStatement } from "./codec/statement.js";
import * as limits from "./limits.js";
import type { Parameters } from "./parameters.js";
import { pathOf } from "./tree.js";

export interface UpdateNode {
  readonly node: number;
  readonly vector: Uint8Array;
}

export interface Chunk {
  readonly signer: Parameters;
  readonly period: number;
  readonly firstLeaf: number;
  /** One past the last leaf. */
  readonly endLeaf: number;
  readonly nodes: readonly UpdateNode[];
}

export function verifyChunk(record: Uint8Array, parameters: Parameters): Chunk {
  const chunk = readStatement(record, [parameters], {
    kind: "chunk",
    read: (reader) => ({
      period: reader.integer(),
      revision: reader.roundedInteger(),
      firstLeaf: reader.integer(),
      endLeaf: reader.integer(),
      nodes: reader.list(
        () => reader.tuple(2, () => ({ node: reader.integer(), vector: reader.bytes() })),
        limits.CHUNK_NODES,
      ),
    }),
  });
  if (chunk.firstLeaf >= chunk.endLeaf || chunk.endLeaf > limits.CAPACITY) {
    throw new InputError("the chunk has no valid range of leaves");
  }
  return chunk;
}

/** Throws if the chunk says nothing of this leaf and period: a relay can send any genuine chunk. */
export function nodeFor(chunk: Chunk, leaf: number, period: number): UpdateNode | "revoked" {
  if (chunk.period !== period) throw new InputError(`the chunk is for period ${chunk.period}`);
  if (leaf < chunk.firstLeaf || leaf >= chunk.endLeaf) throw new InputError("the chunk is for other leaves");
  const path = pathOf(chunk.signer, leaf);
  return chunk.nodes.find(({ node }) => path.includes(node)) ?? "revoked";
}
