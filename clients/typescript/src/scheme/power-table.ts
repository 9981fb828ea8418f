/** Raises one element of GT to many powers, in a third of the time, once it has been asked for enough of them. */

import { multiply, power, type Gt, type Scalar } from "./curve.js";

/** The table takes about as long to make as this many plain powers, and 7 MB. */
export const USES_BEFORE_TABLE = 100;
const EXPONENT_SIZE = 32;

export class PowerTable {
  #uses = 0;
  /** Row i has `base^(b·256^i)` for each byte b from 1. */
  readonly #rows: Gt[][] = [];

  constructor(private readonly base: Gt) {}

  power(exponent: Scalar): Gt {
    if (this.#uses++ === USES_BEFORE_TABLE) this.#fill();
    const bytes = exponent.serialize().reverse();
    // A zero byte has no entry, and adds no factor.
    const factors = this.#rows.flatMap((row, i) => row[(bytes[i] ?? 0) - 1] ?? []);
    return factors.length > 0 ? factors.reduce(multiply) : power(this.base, exponent);
  }

  #fill(): void {
    let next = this.base;
    while (this.#rows.length < EXPONENT_SIZE) {
      const first = next;
      const row = [];
      for (let byte = 1; byte < 256; byte++) {
        row.push(next);
        next = multiply(next, first);
      }
      this.#rows.push(row);
    }
  }
}
