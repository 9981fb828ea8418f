/** One master key's time, as its links and retirements tell it. */

import type { Parameters } from "../parameters.js";
import type { Link, Retirement } from "./links.js";

export class Generation {
  /** Infinity while it is open. */
  readonly retiredFrom: number;
  /** The first period of the generation that answered the theft, or Infinity. */
  readonly stolenFrom: number;
  readonly erased: boolean;

  constructor(
    readonly parameters: Parameters,
    readonly firstPeriod: number,
    laterLinks: readonly Link[],
    retirements: readonly Retirement[],
  ) {
    this.stolenFrom = Math.min(...laterLinks.filter((link) => link.stolen).map((link) => link.firstPeriod));
    // No generation ends before the next has begun, whatever a retirement says.
    const nextBegins = laterLinks[0]?.firstPeriod ?? Infinity;
    const own = retirements.filter((each) => each.generation === this.number);
    this.retiredFrom = Math.min(this.stolenFrom, ...own.map((each) => Math.max(each.fromPeriod, nextBegins)));
    // They are erased from the oldest on, so one record speaks for the older ones too.
    this.erased = retirements.some((each) => each.erased && each.generation >= this.number);
  }

  get number(): number {
    return this.parameters.generation;
  }

  get stolen(): boolean {
    return this.stolenFrom !== Infinity;
  }

  hasUpdatesFor(period: number): boolean {
    return this.firstPeriod <= period && period < this.retiredFrom;
  }

  /** Otherwise only the thief can have signed it. */
  isBelievedFor(period: number): boolean {
    return period < this.stolenFrom;
  }
}
