// Slow links, caches, lost answers and suspend, in simulated time. `test_networks.py` runs this with a relay.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import * as keytide from "../../clients/typescript/dist/index.js";
import { Simulation } from "./simulation.js";

const { MemoryStore, Sender, Subscriber, UnavailableError, UnconfirmedError } = keytide;
const { params, keys, relay, largest } = JSON.parse(readFileSync("given.json"));
const text = (bytes) => new TextDecoder().decode(bytes);
const subscribe = (name, options) =>
  Subscriber.create(keys[name], { bus: relay, state: new MemoryStore(), keep: "1s", ...options });
const status = (code, headers) => new Response("", { status: code, headers });
const posts = (world) => world.requests.filter(({ method }) => method === "POST");
const reads = (world) => world.requests.filter(({ method, path }) => method === "GET" && path.includes("/messages/"));
const never = () => new Promise(() => undefined);

async function mailOf(device) {
  const mail = [];
  for await (const opened of device.receive({ once: true })) mail.push(opened);
  return mail;
}

/** The relay gets each post. While `faults` has any left, the next of those takes the place of its answer. */
function loseAnswers(world, faults) {
  world.serve = async (asked) => {
    const answer = await world.forward(asked);
    return asked.method === "POST" && faults.length > 0 ? faults.shift()() : answer;
  };
}

/** Runs `receive` until `during` ends. */
async function whileReceiving(device, during) {
  const loop = device.receive().next();
  await during();
  device.close();
  assert.ok((await loop).done);
}

test("at 64 kbit/s a device catches up, takes a handover and gets the largest message", async (context) => {
  const world = new Simulation(context);
  world.useLink({ rate: 8000, latency: 1 });
  await (await Sender.load(params)).send(relay, new Uint8Array(largest), { to: "slow" });
  const device = await subscribe("slow", { keep: undefined });
  const sizes = (await mailOf(device)).map(({ plaintext }) => plaintext.length);
  assert.deepEqual(sizes, [largest]);
  const { generation, upToDate, periods } = device.status();
  const held = periods.map(([first, last]) => last - first + 1);
  assert.deepEqual([generation, upToDate, held, posts(world).length], [2, true, [13], 1]);
});

test("a message whose answer is lost is posted again as it was, with a token that is asked for anew", async (context) => {
  const [world, sender] = [new Simulation(context), await Sender.load(params)];
  const ids = [];
  let renewals = 0;
  for (const fault of [
    () => Promise.reject(new TypeError("fetch failed", { cause: new Error("other side closed") })),
    never,
    () => status(502),
    () => status(503, { "Retry-After": "2" }),
    () => status(504),
    () => new Response(`${"0".repeat(32)}\n`, { status: 201 }),
  ]) {
    world.requests = [];
    renewals = 0;
    loseAnswers(world, [fault, fault]);
    ids.push(await sender.send(relay, "pay 100", { to: "ann", token: async () => `token-${++renewals}` }));
    const tokens = posts(world).map(({ headers }) => headers.Authorization);
    assert.deepEqual(tokens, ["Bearer token-1", "Bearer token-2", "Bearer token-3"]);
    const times = posts(world).map(({ path }) => path.split("/at/")[1].split("/"));
    assert.equal(new Set(times.map(([made]) => made)).size, 1);
    assert.equal(new Set(times.map(([, now]) => now)).size, 3);
  }
  const got = (await mailOf(await subscribe("ann"))).map(({ id }) => id);
  assert.deepEqual(got, ids);
});

test("after three lost answers the error carries the message, which can be stored and posted later", async (context) => {
  const [world, sender] = [new Simulation(context), await Sender.load(params)];
  const busy = () => status(503, { "Retry-After": "1" });
  loseAnswers(world, [busy, busy, () => status(502), busy]);
  const error = await sender.send(relay, "pay 200", { to: "bob" }).catch((thrown) => thrown);
  assert.ok(error instanceof UnconfirmedError && error instanceof UnavailableError);
  assert.match(error.message, /answered 502, from a proxy/);
  assert.equal(posts(world).length, 3);

  const stored = error.prepared.toBytes();
  const posting = (await Sender.load(params)).post(relay, stored);
  stored.fill(0);
  assert.equal(await posting, error.prepared.id);
  const got = (await mailOf(await subscribe("bob"))).map(({ id, plaintext }) => [id, text(plaintext)]);
  assert.deepEqual(got, [[error.prepared.id, "pay 200"]]);

  loseAnswers(world, [() => status(502), () => status(403)]);
  await assert.rejects(sender.post(relay, error.prepared), /UnconfirmedError: .*502.* and then .*403/);
  world.suspend(86_401);
  await assert.rejects(sender.post(relay, error.prepared), /InputError: .*over a day ago/);
  await assert.rejects(sender.post(relay, error.prepared.toBytes().subarray(0, -1)), /InputError: .*cut short/);
});

test("a token's function that gives no token fails the call, and one that hangs can be aborted", async (context) => {
  const [world, sender, aborter] = [new Simulation(context), await Sender.load(params), new AbortController()];
  await assert.rejects(sender.send(relay, "", { to: "ann", token: () => undefined }), /InputError: the token/);
  const token = () =>
    world
      .sleep(1)
      .then(() => aborter.abort())
      .then(never);
  await assert.rejects(sender.send(relay, "", { to: "ann", token, signal: aborter.signal }), { name: "AbortError" });
  assert.deepEqual(posts(world), []);
});

test("the page for another request is refused, and no mail is passed over", async (context) => {
  const [world, sender] = [new Simulation(context), await Sender.load(params)];
  for (const plaintext of ["one", "two"]) await sender.send(relay, plaintext, { to: "cyd" });
  await sender.send(relay, "so that the common mailbox has an offset 1", { group: "others" });
  const device = await subscribe("cyd");
  for (const [question, another] of [
    [/from\/0\//, "from/1/"],
    [/from\/.*/, "bounds"],
    [/bounds/, "from/0/1/0"],
    [/\d+\/bounds/, "63/bounds"],
    [/\/from\/.*/, "?offset=0"],
  ]) {
    world.serve = (asked) => world.forward({ ...asked, address: asked.address.replace(question, another) });
    await assert.rejects(mailOf(device), /UnavailableError: a cache in front of/);
  }
  world.serve = (asked) => world.forward(asked);
  const texts = (await mailOf(device)).map(({ plaintext }) => text(plaintext));
  assert.deepEqual(texts, ["one", "two"]);
  assert.ok(world.requests.every(({ path }) => !path.includes("?")));
});

test("only a 404 leads to the routes with a query, and only for five minutes", async (context) => {
  const [world, device] = [new Simulation(context), await subscribe("idle")];
  const usesAQuery = () => world.requests.splice(0).some(({ path }) => path.includes("?"));
  const answerCurrentRoutes = (code) => {
    world.serve = (asked) => (code && /\/(bounds|from)/.test(asked.path) ? status(code) : world.forward(asked));
  };
  for (const code of [400, 403, 410, 503]) {
    answerCurrentRoutes(code);
    await assert.rejects(mailOf(device), new RegExp(`answered ${code}`));
    assert.ok(!usesAQuery());
  }
  answerCurrentRoutes(404);
  await mailOf(device);
  assert.ok(usesAQuery());
  answerCurrentRoutes(undefined);
  for (const [pause, isExpected] of [
    [290, true],
    [20, false],
  ]) {
    await world.sleep(pause);
    await mailOf(device);
    assert.equal(usesAQuery(), isExpected);
  }
});

test("a 404 does not lead to the routes with a query once the others have worked", async (context) => {
  const [world, device] = [new Simulation(context), await subscribe("idle")];
  await mailOf(device);
  world.serve = (asked) => (asked.path.includes("/from/") ? status(404) : world.forward(asked));
  await assert.rejects(mailOf(device), /answered 404$/);
  assert.ok(world.requests.every(({ path }) => !path.includes("?")));
});

test("on the routes with a query, a page that begins past the offset is refused", async (context) => {
  const [world, device] = [new Simulation(context), await subscribe("cyd")];
  world.serve = (asked) =>
    /\/(bounds|from)/.test(asked.path)
      ? status(404)
      : world.forward({ ...asked, address: asked.address.replace("offset=0", "offset=1") });
  await assert.rejects(mailOf(device), /UnavailableError: a cache in front of/);
  world.serve = (asked) => world.forward(asked);
  assert.equal((await mailOf(device)).length, 2);
});

test("a cursor is checked by a digest, which must be of the record that was asked about", async (context) => {
  const [world, device] = [new Simulation(context), await subscribe("cyd")];
  await mailOf(device);
  world.requests = [];
  assert.deepEqual(await mailOf(device), []);
  const paths = reads(world).map(({ path }) => path);
  assert.ok(paths.some((path) => path.includes("/digest/")) && !paths.some((path) => /bounds|\/1\/0$/.test(path)));
  world.serve = (asked) => world.forward({ ...asked, address: asked.address.replace(/digest\/\d+/, "digest/99") });
  await assert.rejects(mailOf(device), /UnavailableError: a cache in front of/);
});

test("a cache that answers each long poll at once is not hammered", async (context) => {
  const [world, device] = [new Simulation(context), await subscribe("idle")];
  await mailOf(device);
  world.requests = [];
  world.serve = (asked) => world.forward({ ...asked, address: asked.address.replace(/\/25$/, "/0") });
  await whileReceiving(device, async () => {
    const { length } = world.requests;
    while (reads(world).length < length + 20) await world.sleep(0.1);
  });
  const polls = reads(world).filter(({ path }) => path.endsWith("/25"));
  const again = polls.filter(({ path }) => path === polls[0].path).map(({ at }) => at);
  assert.ok(again.length > 2 && again.slice(1).every((at, index) => at - again[index] > 0.99));
});

test("after a suspend, a receiver and a sender ask for the head again", async (context) => {
  const [world, device, sender] = [new Simulation(context), await subscribe("idle"), await Sender.load(params)];
  const heads = (ending) => world.requests.filter(({ path }) => path.endsWith(ending)).length;
  await sender.prepare(relay, "", { to: "ann" });
  world.suspend(60);
  await sender.prepare(relay, "", { to: "ann" });
  assert.equal(heads("/head"), 2);

  await mailOf(device);
  world.serve = async (asked) => {
    if (asked.path.endsWith("/25")) await world.sleep(25);
    return world.forward({ ...asked, address: asked.address.replace(/\/25$/, "/0") });
  };
  await whileReceiving(device, async () => {
    // By then it has long been quiet, and the next look is minutes away.
    await world.sleep(600);
    const earlier = heads("/head.json");
    while (heads("/head.json") === earlier) await world.sleep(1);
    await world.sleep(10);
    const before = heads("/head.json");
    world.suspend(3600);
    await world.sleep(6);
    assert.equal(heads("/head.json"), before + 1);
  });
});
