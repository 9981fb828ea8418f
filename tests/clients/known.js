// Reads the files of vectors, and makes a subscriber of them.

import { readFileSync } from "node:fs";
import { wrap } from "../../clients/typescript/dist/format/codec/armor.js";
import { MemoryStore, Subscriber } from "../../clients/typescript/dist/index.js";

export const load = (name) => JSON.parse(readFileSync(new URL(`../../docs/${name}.json`, import.meta.url)));
export const bytes = (text) => new Uint8Array(Buffer.from(text, "hex"));
export const hex = (data) => Buffer.from(data).toString("hex");
export const armored = (kind, text) => wrap({ kind, data: bytes(text) });

/** A subscriber whose site offers just the vector's chunk. */
export async function subscriberWith(context, key, { given, answers }) {
  const id = answers.fingerprint.slice(0, 16);
  const periods = { [id]: [[given.period, given.period]] };
  const files = {
    "/head.json": JSON.stringify({ version: 1, authority: id, periods, lineage: 0, handovers: [] }),
    [`/updates/${id}/${given.period}/0.json`]: JSON.stringify({ version: 1, first_leaves: [0] }),
    [`/updates/${id}/${given.period}/0.chunk`]: bytes(answers.chunk),
  };
  context.mock.method(globalThis, "fetch", async (url) => new Response(files[new URL(url).pathname]));
  const subscriber = await Subscriber.create(armored("key", key), {
    bus: "http://127.0.0.1",
    state: new MemoryStore(),
  });
  await subscriber.sync();
  return subscriber;
}
