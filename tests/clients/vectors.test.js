// The format's vectors, through the package's own API wherever that reaches.

import assert from "node:assert/strict";
import { test } from "node:test";
import { wrap } from "../../clients/typescript/dist/format/codec/armor.js";
import { verifyChunk } from "../../clients/typescript/dist/format/chunk.js";
import { openHandover } from "../../clients/typescript/dist/format/handover.js";
import { Key } from "../../clients/typescript/dist/format/key-file.js";
import { Lineage } from "../../clients/typescript/dist/format/rotation/lineage.js";
import { Parameters } from "../../clients/typescript/dist/format/parameters.js";
import { encodeSmallRecord } from "../../clients/typescript/dist/format/codec/record.js";
import { canonicalName, Sender, SigningKey } from "../../clients/typescript/dist/index.js";
import * as curve from "../../clients/typescript/dist/scheme/curve.js";
import { deriveScalars, handoverSecret, identityOf } from "../../clients/typescript/dist/scheme/derive.js";
import { PowerTable, USES_BEFORE_TABLE } from "../../clients/typescript/dist/scheme/power-table.js";
import { armored, bytes, hex, load, subscriberWith } from "./known.js";

const more = load("more-vectors");
const ERRORS = { damaged: "InputError", "no key": "NoKeyError", upgrade: "VersionError" };

test("names", () => {
  for (const { text, name, about } of more.names) {
    if (name === null) assert.throws(() => canonicalName(text), { name: "InputError" }, about);
    else assert.equal(canonicalName(text), name, about);
  }
});

for (const vector of load("vectors")) {
  const { given, answers } = vector;
  const { steps, revoked, refused } = more[given.scheme];

  test(`${given.scheme}: the sender gives the known answers`, async (context) => {
    const sender = await Sender.load(armored("parameters", answers.parameters));
    const seed = encodeSmallRecord("signing-key", bytes(given.signer_seed));
    const signer = SigningKey.load(wrap({ kind: "signing-key", data: seed }));
    const random = crypto.getRandomValues.bind(crypto);
    context.mock.method(crypto, "getRandomValues", (into) => (into.length === 32 ? bytes(given.sigma) : random(into)));
    const [plaintext, period] = [bytes(given.plaintext), given.period];

    assert.equal(sender.fingerprint, answers.fingerprint);
    assert.equal(hex(identityOf({ name: given.name, isGroup: false }).serialize()), answers.name_id);
    assert.equal(hex(identityOf({ name: given.group, isGroup: true }).serialize()), answers.group_id);
    assert.equal(hex(await sender.encrypt(plaintext, { to: given.name, period })), answers.message);
    const options = { group: given.group, period, showPeriod: true, signer, pad: true };
    assert.equal(hex(await sender.encrypt(plaintext, options)), answers.signed_group_message);
  });

  test(`${given.scheme}: the period key and the pairing give the known steps`, async () => {
    await curve.loadCurve();
    const key = new Key(bytes(answers.key));
    const [{ node, vector: update }] = verifyChunk(bytes(answers.chunk), key.parameters).nodes;
    const dimension = update.length / 96;
    const halves = [key.vector(key.recipients[0], node), update].map((half) => curve.decodeG2(half, dimension));
    const periodKey = curve.addVectors(...halves);
    assert.equal(hex(curve.encodePoints(periodKey)), steps.period_key);
    const shared = new curve.PreparedG2(periodKey).pair(curve.decodeG1(bytes(steps.c0), dimension));
    assert.equal(hex(curve.encodeGt(shared)), steps.gt_alpha_to_z_0);
  });

  test(`${given.scheme}: the subscriber opens the known messages`, async (context) => {
    const subscriber = await subscriberWith(context, answers.key, vector);
    assert.equal(hex(await subscriber.decrypt(bytes(answers.message))), given.plaintext);
    const opened = await subscriber.openMessage(bytes(answers.signed_group_message));
    assert.deepEqual(opened.recipient, { name: given.group, isGroup: true });
    assert.deepEqual([hex(opened.plaintext), opened.period], [given.plaintext, given.period]);
    assert.match(opened.signer, /^ktsign1/);
  });

  test(`${given.scheme}: the chunk proves that the other leaf is revoked`, async (context) => {
    const subscriber = await subscriberWith(context, revoked.key, vector);
    assert.equal(subscriber.status().revokedFrom, revoked.revoked_from);
    await assert.rejects(subscriber.decrypt(bytes(answers.message)), { name: "NoKeyError", message: /revoked from/ });
  });

  test(`${given.scheme}: what must be refused`, async (context) => {
    const subscriber = await subscriberWith(context, answers.key, vector);
    const readers = {
      parameters: async (data) => new Parameters(data),
      key: async (data) => new Key(data),
      chunk: async (data) => verifyChunk(data, new Parameters(bytes(answers.parameters))),
      message: (data) => subscriber.decrypt(data),
    };
    for (const { kind, about, result, bytes: data } of refused) {
      await assert.rejects(readers[kind](bytes(data)), { name: ERRORS[result] }, about);
    }
  });
}

test("the table of powers agrees with the library, before and after it is made", async () => {
  await curve.loadCurve();
  const base = curve.decodeGt(bytes(more.sxdh.steps.gt_alpha_to_z_0));
  const table = new PowerTable(base);
  const edges = ["00", "01", "0100", "ff".repeat(31)].map((text) => curve.scalarFrom(bytes(text)));
  for (const exponent of [...deriveScalars("test", USES_BEFORE_TABLE + 30), ...edges]) {
    assert.ok(table.power(exponent).isEqual(curve.power(base, exponent)));
  }
});

test("a link, a retirement, a handover and mailboxes", () => {
  const known = load("rotation-vectors");
  const start = new Lineage(new Parameters(bytes(known.parameters)));
  const [old, next] = start.extended([known.link, known.retirement].map(bytes), assert.fail).generations;
  assert.deepEqual([old.retiredFrom, next.firstPeriod], [500020, 500010]);
  assert.equal(next.parameters.fingerprint, known.new_fingerprint);

  const key = new Key(bytes(known.old_key));
  const secret = handoverSecret(key.leafVector(), known.new_fingerprint);
  assert.equal(hex(secret), known.handover_key);
  assert.equal(hex(openHandover(bytes(known.handover), next.parameters, key.leaf, secret)), known.new_key);
  for (const [name, mailbox] of Object.entries(known.mailboxes)) {
    assert.equal(next.parameters.mailbox({ name, isGroup: false }), mailbox);
  }
  for (const [about, link] of Object.entries(known.refused_links)) {
    const warnings = [];
    assert.equal(start.extended([bytes(link)], (text) => warnings.push(text)).generations.length, 1, about);
    assert.match(warnings.join(), /skipped a link/, about);
  }
});
