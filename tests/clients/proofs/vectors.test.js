// The known answers for proofs, and what the readers and the signer must withstand.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Key } from "../../../clients/typescript/dist/format/key-file.js";
import { canonicalGroups } from "../../../clients/typescript/dist/format/names/names.js";
import { decodeNames, verifyNotice } from "../../../clients/typescript/dist/format/proofs/notice.js";
import { decodeProof, encodeProof, proofFromText } from "../../../clients/typescript/dist/format/proofs/proof.js";
import { decodeToken, postDigest, proofInHeader } from "../../../clients/typescript/dist/format/proofs/token.js";
import { Lineage } from "../../../clients/typescript/dist/format/rotation/lineage.js";
import { Checker, InputError, ProofError, Sender, SignerError } from "../../../clients/typescript/dist/index.js";
import * as curve from "../../../clients/typescript/dist/scheme/curve.js";
import { armored, bytes, hex, load, subscriberWith } from "../known.js";

const bases = load("vectors");
const vectors = load("proof-vectors");

/** The vectors' holder, checker and clock. `draw` sets what the random source gives next: the last one stays. */
async function setUp(context, index) {
  const [base, known] = [bases[index], vectors[index]];
  const clock = { now: known.given.time_ms };
  context.mock.method(Date, "now", () => clock.now);
  const subscriber = await subscriberWith(context, base.answers.key, base);
  const params = armored("parameters", base.answers.parameters);
  let draws = [known.given.randomness];
  context.mock.method(crypto, "getRandomValues", () => bytes(draws.length > 1 ? draws.shift() : draws[0]));
  const facts = { ...base.given, ...known.given, text: bytes(known.given.text) };
  const draw = (...next) => (draws = next);
  return { ...facts, known, base, clock, subscriber, params, draw, checker: await Checker.load(params) };
}

for (const [index, { given }] of vectors.entries()) {
  test(`${given.scheme}: the same randomness gives the same bytes`, async (context) => {
    const { known, subscriber, params, draw, text, group, period, ...facts } = await setUp(context, index);
    const signers = {
      name: subscriber.signer(),
      group: subscriber.signer({ groups: group, anonymous: true }),
      name_and_group: subscriber.signer({ groups: [group, group.toUpperCase()] }),
    };
    for (const [label, signer] of Object.entries(signers)) {
      assert.equal(hex(encodeProof(proofFromText(await signer.sign(text)))), known.hold[label], label);
    }
    assert.equal(await signers.name.token(facts.audience), known.token);

    draw(facts.sigma, facts.randomness);
    const options = { group, period, showPeriod: true, pad: true, signer: signers.name };
    const message = await (await Sender.load(params)).encrypt(text, options);
    assert.equal(hex(message), known.message);
    const digest = postDigest({ mailbox: facts.mailbox, milliseconds: facts.time_ms, message });
    assert.equal(proofInHeader((await signers.group.prover({})).prove("post", digest)), known.post);
  });

  test(`${given.scheme}: what must hold does, and what must fail does`, async (context) => {
    const { known, subscriber, checker, clock, text, name, group, period, audience } = await setUp(context, index);
    const named = { name, groups: [], period };
    assert.deepEqual(await Promise.all(Object.values(known.hold).map((proof) => checker.verify(text, bytes(proof)))), [
      named,
      { name: undefined, groups: [group], period },
      { name, groups: [group], period },
    ]);
    assert.deepEqual(await checker.checkToken(`bearer  ${known.token}\n`, { audience }), named);
    assert.deepEqual((await subscriber.openMessage(bytes(known.message))).author, named);

    clock.now += 3599_000; // So that the next period is not too early.
    for (const [about, proof] of Object.entries(known.fail)) {
      const isRefusal = (error) => error instanceof ProofError || error instanceof InputError;
      await assert.rejects(checker.verify(text, bytes(proof)), isRefusal, about);
    }
  });

  test(`${given.scheme}: a gate opens the notice`, async (context) => {
    const [base, known] = [bases[index], vectors[index]];
    const gate = await subscriberWith(context, given.gate_key, base);
    const notice = verifyNotice(bytes(known.notice), new Lineage(new Key(bytes(given.gate_key)).parameters));
    assert.deepEqual(decodeNames(await gate.decrypt(notice.message.record)), [base.given.name]);
    assert.equal(notice.effectivePeriod, notice.period + 1);
  });
}

test("no R meets two challenges, with the random source stuck", async (context) => {
  const { subscriber, base, group, audience } = await setUp(context, 0);
  const [named, both] = [subscriber.signer(), subscriber.signer({ groups: group })];
  const texts = [await named.sign("one"), await named.sign("two"), await both.sign("one")];
  const proofs = [...texts.map(proofFromText), decodeToken(await named.token(audience)).proof];
  proofs.push((await named.prover({})).prove("post", new Uint8Array(32)));
  proofs.push((await named.prover({})).prove("message", new Uint8Array(32)));
  // R = S − c·K, for the name's claim.
  const key = curve.decodeG2(bytes(load("more-vectors")[base.given.scheme].steps.period_key), 6);
  const minusOne = curve.scalarFrom(bytes("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000000"));
  const nonces = proofs.map(({ challenge, responses }) => {
    const scaled = curve.scaleVector(key, curve.multiplyScalars(minusOne, curve.scalarFrom(challenge)));
    return hex(curve.encodePoints(curve.addVectors(curve.decodeG2(responses[0], 6), scaled)));
  });
  assert.equal(new Set(nonces).size, proofs.length);
  assert.equal(await named.sign("one"), texts[0], "the source is stuck");
});

test("a proof is believed from two minutes before its period to two minutes after, or for `maxAge`", async (context) => {
  const { known, subscriber, checker, clock, text, time_ms: start } = await setUp(context, 0);
  const verifyAt = (seconds, options) => {
    clock.now = start + seconds * 1000;
    return checker.verify(text, bytes(known.hold.name), options);
  };
  await assert.rejects(verifyAt(-121), /this machine's clock says only/);
  await verifyAt(-120);
  await verifyAt(3719);
  await assert.rejects(verifyAt(3720), /is late.*`maxAge: "150s"`/);
  await verifyAt(3720, { maxAge: "1h" });
  await assert.rejects(verifyAt(3720, { maxAge: NaN }), InputError);

  const late = await subscriber.openMessage(bytes(known.message));
  assert.ok(late.author === undefined && /claims to be from .* is late/.test(late.unproven));
  const fromNames = bases[0].given.name;
  await assert.rejects(subscriber.decrypt(bytes(known.message), { fromNames }), ProofError);
  await subscriber.decrypt(bytes(known.message), { fromNames, maxAge: 3600 });
});

test("a token is for one audience, until it expires, and an anonymous one only on request", async (context) => {
  const { known, subscriber, checker, clock, audience, expires, group } = await setUp(context, 0);
  const refuses = (token, options, message) =>
    assert.rejects(checker.checkToken(token, { audience, ...options }), { name: "ProofError", message });
  assert.ok(new ProofError() instanceof SignerError);
  await refuses(known.token, { audience: "other.example.org" }, /is for the audience/);
  await refuses(known.token, { fromGroups: group }, /not among the required/);
  await refuses(known.post, {}, /found a proof record/);
  await refuses("a".repeat(20_000), {}, /over the limit/);
  await refuses("Basic YTpi", {}, /not a Keytide token/);
  await refuses(undefined, {}, /no token/);
  await assert.rejects(checker.checkToken(known.token, {}), /an audience is/);
  await assert.rejects(checker.checkToken(known.token, { audience, fromGroups: [] }), /no name or group is listed/);

  const member = subscriber.signer({ groups: group, anonymous: true });
  const anonymous = await member.token(audience);
  await refuses(anonymous, {}, /is anonymous/);
  assert.deepEqual((await checker.checkToken(anonymous, { audience, allowAnonymous: true })).groups, [group]);
  // Its expiry must not show the member's clock.
  clock.now += 7000;
  assert.equal(decodeToken(anonymous).expires, 253402300799);
  assert.equal(decodeToken(await member.token(audience, { expires: "90s" })).expires % 60, 0);

  clock.now = expires * 1000;
  await refuses(known.token, {}, /expired at/);
});

test("groups are sorted by code point", () => {
  assert.deepEqual(canonicalGroups(["😀", "\ufffd", "B", "b"]), ["b", "\ufffd", "😀"]);
});

test("the readers answer a changed or shortened record only with an InputError", () => {
  const [known] = vectors;
  const lineage = new Lineage(new Key(bytes(known.given.gate_key)).parameters);
  const readers = [
    [bytes(known.hold.name_and_group), (data) => assert.equal(hex(encodeProof(decodeProof(data))), hex(data))],
    [Buffer.from(known.token, "base64url"), (data) => decodeToken(Buffer.from(data).toString("base64url"))],
    [bytes(known.notice), (data) => assert.equal(verifyNotice(data, lineage), "unknown signer"), 64],
  ];
  for (const [record, read, reach = 130] of readers) {
    for (let at = 0; at < reach; at++) {
      const changed = [0x01, 0x20, 0x80, 0xff].map((bits) => record.map((byte, i) => (i === at ? byte ^ bits : byte)));
      for (const data of [...changed, record.subarray(0, at)]) {
        try {
          read(data);
        } catch (error) {
          if (!(error instanceof InputError)) throw error;
        }
      }
    }
  }
});
