/**
 * When to ask for the head again. No I/O.
 *
 * A device asks when its clock says that a period begins. That clock may be wrong, so it also asks in between: often
 * after anything unexpected, and then less and less. `now` is on a steady timer, and `clock` is the time of day.
 */

import type { Schedule } from "../../format/periods.js";

const SHORTEST = 0.5;
const LONGEST = 300;
const GROWTH = 0.25;
const ON_TIME = 60;

/** The jitter keeps a fleet from asking in step. */
function between(least: number, most: number): number {
  return least + Math.random() * (most - least);
}

export class Polling {
  #newest = -1;

  constructor(
    private readonly schedule: Schedule,
    private surprisedAt: number,
  ) {}

  /** Seconds until the next look, after one that has shown `newest` to have begun. */
  pause(newest: number, now: number, clock: number): number {
    const lateness = clock - this.schedule.start(newest);
    if (newest > this.#newest && (lateness < 0 || lateness >= ON_TIME)) this.surprisedAt = now;
    this.#newest = newest;

    const untilDue = this.schedule.start(newest + 1) - clock;
    const waited = Math.min(now - this.surprisedAt, untilDue > 0 ? Infinity : -untilDue);
    const longest = Math.min(LONGEST, Math.max(1, this.schedule.length / 4));
    const pause = Math.min(longest, Math.max(SHORTEST, waited * GROWTH)) * between(0.75, 1.25);
    return untilDue > 0 ? Math.min(pause, untilDue + between(0.2, 0.2 + 2 * SHORTEST)) : pause;
  }
}

/** Seconds to wait after so many failures in a row. */
export function backoff(failures: number): number {
  return Math.min(30, SHORTEST * 2 ** (failures - 1)) * between(0.75, 1.25);
}
