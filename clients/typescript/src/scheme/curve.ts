/** BLS12-381, by mcl. This is the only file that knows the library, and no element gets past it unchecked. */

import mcl from "mcl-wasm";
import { InputError } from "../errors.js";
import { concatBytes, cut, equalBytes, hexToBytes } from "../format/codec/bytes.js";
import { G1_SIZE, G2_SIZE } from "../format/parameters.js";

export type Scalar = mcl.Fr;
export type G1 = mcl.G1;
export type G2 = mcl.G2;
export type Gt = mcl.GT;

const GROUP_ORDER = 0x73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001n;
const FP_SIZE = 48;
/**
 * For each of mcl's twelve coefficients, its place in the format. mcl builds Fp12 as a tower, so its powers of w come
 * in the order 0, 2, 4, 1, 3, 5, and it writes each `a + b·u` with b first.
 */
const GT_PLACES = [1, 0, 5, 4, 9, 8, 3, 2, 7, 6, 11, 10];

const G2_GENERATOR =
  "93e02b6052719f607dacd3a088274f65596bd0d09920b61ab5da61bbdc7f5049334cf11213945d57e5ac7d055d042b7e" +
  "024aa2b2f08f0a91260805272dc51051c6e47ad4fa403b02b4510b647ae3d1770bac0326a805bbefd48056c8c121bdb8";

let generator: G2 | undefined;
let loading: Promise<void> | undefined;

/** Must have ended before anything else here is called. */
export function loadCurve(): Promise<void> {
  loading ??= mcl.init(mcl.BLS12_381).then(() => {
    mcl.setETHserialization(true); // The standard compressed encoding, and big-endian scalars.
  });
  return loading;
}

/** Element by element, of two lists that have the same length. */
export function zip<A, B>(left: readonly A[], right: readonly B[]): [A, B][] {
  if (left.length !== right.length) throw new RangeError("the vectors differ in length");
  return left.map((item, i) => [item, right[i] as B]);
}

/** Of a big-endian integer, modulo the group order. */
export function scalarFrom(bytes: Uint8Array): Scalar {
  const scalar = new mcl.Fr();
  scalar.setBigEndianMod(bytes);
  return scalar;
}

/** mcl checks the curve and the subgroup. Encoding the element again shows that its form was the canonical one. */
function decodeInto<T extends G1 | G2 | Gt>(element: T, bytes: Uint8Array): T {
  try {
    element.deserialize(bytes);
  } catch {
    throw new InputError("an element is badly encoded, off the curve or outside the subgroup");
  }
  if (element.isZero()) throw new InputError("an element is zero, or the point at infinity");
  if (!equalBytes(element.serialize(), bytes)) throw new InputError("an element is not canonically encoded");
  return element;
}

function split(bytes: Uint8Array, count: number, size: number): Uint8Array[] {
  if (bytes.length !== count * size) throw new InputError("a vector has the wrong length");
  return cut(bytes, size);
}

export function decodeG1(bytes: Uint8Array, count: number): G1[] {
  mcl.verifyOrderG1(true); // Each time: the setting is shared with any other user of mcl in the program.
  return split(bytes, count, G1_SIZE).map((point) => decodeInto(new mcl.G1(), point));
}

export function decodeG2(bytes: Uint8Array, count: number): G2[] {
  mcl.verifyOrderG2(true);
  return split(bytes, count, G2_SIZE).map((point) => decodeInto(new mcl.G2(), point));
}

export function encodePoints(vector: readonly (G1 | G2)[]): Uint8Array {
  return concatBytes(...vector.map((point) => point.serialize()));
}

/** mcl's own `pow` takes it for granted that its base is in GT, so this squares and multiplies. */
function isInGt(element: Gt): boolean {
  let power = element;
  for (const bit of GROUP_ORDER.toString(2).slice(1)) {
    power = mcl.sqr(power);
    if (bit === "1") power = mcl.mul(power, element);
  }
  return power.isOne();
}

export function decodeGt(bytes: Uint8Array): Gt {
  const coefficients = GT_PLACES.map((place) => bytes.subarray(place * FP_SIZE, (place + 1) * FP_SIZE));
  const element = decodeInto(new mcl.GT(), concatBytes(...coefficients));
  if (element.isOne() || !isInGt(element)) throw new InputError("an element of GT is one, or outside the subgroup");
  return element;
}

export function encodeGt(element: Gt): Uint8Array {
  const bytes = new Uint8Array(GT_PLACES.length * FP_SIZE);
  for (const [place, coefficient] of zip(GT_PLACES, cut(element.serialize(), FP_SIZE))) {
    bytes.set(coefficient, place * FP_SIZE);
  }
  return bytes;
}

export function multiplyScalars(a: Scalar, b: Scalar): Scalar {
  return mcl.mul(a, b);
}

export function multiply(a: Gt, b: Gt): Gt {
  return mcl.mul(a, b);
}

export function divide(a: Gt, b: Gt): Gt {
  return mcl.div(a, b);
}

export function power(base: Gt, exponent: Scalar): Gt {
  return mcl.pow(base, exponent);
}

export function addVectors(a: readonly G2[], b: readonly G2[]): G2[] {
  return zip(a, b).map(([left, right]) => mcl.add(left, right));
}

export function scaleVector(vector: readonly G2[], scalar: Scalar): G2[] {
  return vector.map((point) => mcl.mul(point, scalar));
}

function g2(): G2 {
  return (generator ??= decodeInto(new mcl.G2(), hexToBytes(G2_GENERATOR)));
}

export function multiplesOfG2(scalars: readonly Scalar[]): G2[] {
  return scalars.map((scalar) => mcl.mul(g2(), scalar));
}

export function weightedSum(points: readonly G1[], weights: readonly Scalar[]): G1 {
  return mcl.mulVec([...points], [...weights]);
}

/** `e(vector, multiplesOfG2(scalars))`. With the scalars on the other side, that is one pairing and not n. */
export function pairWithMultiplesOfG2(vector: readonly G1[], scalars: readonly Scalar[]): Gt {
  return mcl.pairing(weightedSum(vector, scalars), g2());
}

/** A scalar times a vector. */
export type Term = readonly [Scalar, readonly G1[]];

/** The sum of the terms. Each coordinate is one multi-scalar multiplication, which shares its doublings. */
export function sumOf(terms: readonly Term[]): G1[] {
  const scalars = terms.map(([scalar]) => scalar);
  const coordinates: G1[][] = [];
  for (const [, vector] of terms) vector.forEach((point, i) => (coordinates[i] ??= []).push(point));
  return coordinates.map((points) => mcl.mulVec(points, scalars));
}

/** A G2 vector with its Miller lines. Those lie in WebAssembly's memory, which only `free` gives back. */
export class PreparedG2 {
  readonly #lines: mcl.PrecomputedG2[];

  constructor(vector: readonly G2[]) {
    this.#lines = vector.map((point) => new mcl.PrecomputedG2(point));
  }

  /** The product of the pairings. Two Miller loops at a time share their squarings. */
  pair(vector: readonly G1[]): Gt {
    const pending = zip(vector, this.#lines);
    const loops: Gt[] = [];
    for (let first = pending.pop(); first; first = pending.pop()) {
      const second = pending.pop();
      loops.push(second ? mcl.precomputedMillerLoop2(...first, ...second) : mcl.precomputedMillerLoop(...first));
    }
    return mcl.finalExp(loops.reduce(multiply));
  }

  free(): void {
    for (const lines of this.#lines.splice(0)) lines.destroy();
  }
}
