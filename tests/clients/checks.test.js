// What the libraries would let through if they were used as they come.

import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeMailPage } from "../../clients/typescript/dist/format/mail/page.js";
import { isSigned } from "../../clients/typescript/dist/format/codec/signing.js";
import * as curve from "../../clients/typescript/dist/scheme/curve.js";
import { ed25519, ED25519_TORSION_SUBGROUP } from "../../clients/typescript/node_modules/@noble/curves/ed25519.js";
import { bytesToNumberLE, numberToBytesLE } from "../../clients/typescript/node_modules/@noble/curves/utils.js";
import { sha512 } from "../../clients/typescript/node_modules/@noble/hashes/sha2.js";
import mcl from "../../clients/typescript/node_modules/mcl-wasm/dist/index.js";

test("a signature that holds only with the cofactor is refused, as OpenSSL refuses it", () => {
  const { Point } = ed25519;
  const { scalar, pointBytes } = ed25519.utils.getExtendedPublicKey(new Uint8Array(32));
  const data = Buffer.from("data");
  const signatureWith = (torsion) => {
    const r = Point.BASE.multiply(7n).add(torsion).toBytes();
    const k = bytesToNumberLE(sha512(Buffer.concat([r, pointBytes, data])));
    return Buffer.concat([r, numberToBytesLE(Point.Fn.create(7n + k * scalar), 32)]);
  };
  const twisted = signatureWith(Point.fromHex(ED25519_TORSION_SUBGROUP[1]));
  assert.ok(isSigned(pointBytes, signatureWith(Point.ZERO), data));
  assert.ok(ed25519.verify(twisted, data, pointBytes));
  assert.ok(!isSigned(pointBytes, twisted, data));
});

test("points outside the subgroup are refused, also after another user of mcl has turned that check off", async () => {
  await curve.loadCurve();
  for (const [size, x, Point, decode] of [
    [48, 4, mcl.G1, curve.decodeG1],
    [96, 2, mcl.G2, curve.decodeG2],
  ]) {
    const bytes = Uint8Array.of(0x80, ...new Uint8Array(size - 2), x);
    mcl.verifyOrderG1(false);
    mcl.verifyOrderG2(false);
    assert.doesNotThrow(() => new Point().deserialize(bytes), "it is on the curve");
    assert.throws(() => decode(bytes, 1), { name: "InputError" });
  }
});

test("a record holds only what its schema has, in shortest form", () => {
  const page = (rest) => Buffer.concat([Buffer.from("\x95\xackeytide-mail\x01", "latin1"), Buffer.from(rest, "hex")]);
  assert.deepEqual(decodeMailPage(page("00cd010090")), { first: 0, end: 256, records: [], question: undefined });
  const refused = {
    "a longer form": "00cd00ff90",
    "a float": "00ca4380000090",
    "a negative number": "00ff90",
    "an offset that no number holds exactly": "00cf002000000000000190",
    "a length that is not there": "000191930000c6ffffffff",
    "a huge array": "0001ddffffffff",
    "arrays within arrays": `0001${"dc1000".repeat(100_000)}`,
    "a field too many": "00019000",
  };
  for (const [about, rest] of Object.entries(refused)) {
    assert.throws(() => decodeMailPage(page(rest)), { name: "InputError" }, about);
  }
});
