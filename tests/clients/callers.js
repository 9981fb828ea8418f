// Callers that reuse their arguments, cancel, or come from another realm. `test_callers.py` runs this with a relay.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { MemoryStore, openStore, Sender, SigningKey, Subscriber } from "../../clients/typescript/dist/index.js";
import { Encrypter } from "../../clients/typescript/node_modules/age-encryption/dist/index.js";

const { params, key, wrappedKey, identity, relay } = JSON.parse(readFileSync("given.json"));
const text = (bytes) => new TextDecoder().decode(bytes);
const subscribe = (options) => Subscriber.create(key, { bus: relay, state: new MemoryStore(), ...options });
const sender = await Sender.load(params);
const ann = await subscribe();
await ann.sync();

async function textsOf(loop) {
  const texts = [];
  for await (const { plaintext } of loop) texts.push(text(plaintext));
  return texts;
}

/** Answers no request, until that is aborted. Resolves once the first has been made. */
function hangRequests(context) {
  return new Promise((resolve) => {
    context.mock.method(globalThis, "fetch", (_, { signal }) => {
      resolve();
      return new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
    });
  });
}

test("send goes by its arguments as they were at the call", async () => {
  const [options, plaintext, address] = [{ at: new Date() }, Buffer.alloc(3), new URL(relay)];
  const sends = ["cyd", "ann", "dee"].map((name) => {
    options.to = name;
    plaintext.write(name);
    return sender.send(address, plaintext, options);
  });
  options.at.setTime(0);
  address.pathname = "/elsewhere";
  await Promise.all(sends);
  assert.deepEqual(await textsOf(ann.receive({ once: true })), ["ann"]);
});

test("loading goes by its arguments as they were at the call", async () => {
  const buffers = [params, wrappedKey, identity].map((each) => Buffer.from(each));
  const options = { bus: new URL(relay), state: new MemoryStore(), identity: buffers[2] };
  const loading = Promise.all([Sender.load(buffers[0]), Subscriber.create(buffers[1], options)]);
  for (const buffer of buffers) buffer.fill(0);
  options.bus.pathname = "/elsewhere";
  options.state = "elsewhere";
  const [loaded, bob] = await loading;
  assert.equal(loaded.fingerprint, sender.fingerprint);
  assert.ok((await bob.sync()).upToDate);
});

test("opening goes by its arguments as they were at the call", async () => {
  const addressing = { to: "ann" };
  const encrypter = new Encrypter();
  encrypter.addRecipient(sender.ageRecipient(addressing));
  addressing.to = "cyd";
  for (const ciphertext of [await encrypter.encrypt("kept"), await sender.encrypt("kept", { to: "ann" })]) {
    const options = { at: new Date() };
    const opening = ann.decrypt(ciphertext, options);
    ciphertext.fill(0);
    options.at.setTime(NaN);
    assert.equal(text(await opening), "kept");
  }

  const [stanza] = await sender.ageRecipient({ to: "ann" }).wrapFileKey(new Uint8Array(16));
  const unwrapping = ann.ageIdentity().unwrapFileKey([stanza]);
  stanza.body.fill(0);
  assert.deepEqual(await unwrapping, new Uint8Array(16));
});

test("receive goes by its options as they were at the call, and names a wrong one at the first step", async () => {
  const signer = SigningKey.generate();
  await sender.send(relay, "signed", { to: "ann", signer });
  const options = { once: true, requireSigner: [signer.public] };
  const loop = (await subscribe({ onWarning() {} })).receive(options);
  options.requireSigner.pop();
  delete options.requireSigner;
  assert.deepEqual(await textsOf(loop), ["signed"]);
  await assert.rejects(ann.receive({ signer }).next(), /"signer" is no option/);
});

test("a store writes the changes as they were at the call", async () => {
  const [store, changes] = [await openStore("changes"), new Map([["a", "1"]])];
  const writing = store.write(changes);
  changes.clear();
  await writing;
  assert.equal((await store.read("")).get("a"), "1");
});

test("a send that waits behind another ends with its own signal", async (context) => {
  const [fresh, first, second] = [await Sender.load(params), new AbortController(), new AbortController()];
  const hanging = hangRequests(context);
  const sends = [first, second].map(({ signal }) => fresh.send(relay, "", { to: "cyd", signal }));
  const third = fresh.send(relay, "", { to: "cyd" });
  await hanging;
  second.abort(new Error("the second"));
  await assert.rejects(sends[1], /the second/);
  assert.equal(fetch.mock.callCount(), 1);

  fetch.mock.restore();
  first.abort(new Error("the first"));
  await assert.rejects(sends[0], /the first/);
  assert.match(await third, /^[0-9a-f]{32}$/);
});

test("a receive that waits behind a sync ends with its own signal", async (context) => {
  const [subscriber, ending] = [await subscribe(), new AbortController()];
  const hanging = hangRequests(context);
  const syncing = subscriber.sync();
  const step = subscriber.receive({ signal: ending.signal }).next();
  await hanging;
  ending.abort();
  assert.ok((await step).done);
  subscriber.close();
  await assert.rejects(syncing, /the subscriber is closed/);
});

for (const kind of ["memory", "file"]) {
  test(`a receive can follow at once on one that is aborted, with a state in ${kind}`, async () => {
    const state = kind === "file" ? "state" : new MemoryStore();
    const [subscriber, other] = [await subscribe({ state }), await subscribe({ state })];
    await textsOf(subscriber.receive({ once: true }));

    const endings = [new AbortController(), new AbortController()];
    const justBegun = subscriber.receive({ signal: endings[0].signal }).next();
    endings[0].abort();
    const atAMessage = subscriber.receive({ signal: endings[1].signal });
    const [step] = await Promise.all([atAMessage.next(), sender.send(relay, kind, { to: "ann" })]);
    assert.ok((await justBegun).done);
    assert.equal(text(step.value.plaintext), kind);
    await assert.rejects(other.receive().next(), /another tab, process or loop is receiving/);

    endings[1].abort();
    assert.deepEqual(await textsOf(other.receive({ once: true })), [kind]);
    assert.ok((await atAMessage.next()).done);
  });
}

test("bytes and dates from another realm are as good as this one's", async () => {
  const at = runInNewContext("new Date()");
  for (const code of [
    "Uint8Array.of(104, 105)",
    "Uint8Array.of(104, 105).buffer",
    "Uint8Array.of(0, 104, 105).subarray(1)",
  ]) {
    const message = await sender.encrypt(runInNewContext(code), { to: "ann", at });
    const foreign = runInNewContext("Uint8Array.from(message).buffer", { message });
    assert.equal(text(await ann.decrypt(foreign, { at })), "hi");
  }
  await assert.rejects(sender.encrypt(runInNewContext("Promise.resolve()"), { to: "ann" }), /await it first/);
});

test("a page with no WebCrypto is told what a wrapped key needs", async (context) => {
  context.mock.getter(Object.getPrototypeOf(crypto), "subtle", () => undefined);
  const creating = Subscriber.create(wrappedKey, { bus: relay, state: new MemoryStore(), identity });
  await assert.rejects(creating, { name: "InputError", message: /needs `crypto.subtle`.*https/ });
  assert.equal((await subscribe()).status().name, "ann");
});
