/** Which period and generation a message is for. No I/O. */

import { AlarmError, ClockError, InputError } from "../errors.js";
import type { Lineage } from "../format/lineage.js";
import type { Address } from "../format/message.js";
import { oneRecipient } from "../format/names.js";
import { formatTime, type Moment } from "../format/periods.js";

/** One of `to` and `group`. Without `at` or `period`, it is for the current period. */
export interface Addressing {
  readonly to?: string;
  readonly group?: string;
  readonly at?: Moment;
  readonly period?: number;
}

/** Never one that no key will ever open. */
function choosePeriod(lineage: Lineage, now: number, addressing: Addressing): number {
  const { schedule, firstPeriod } = lineage.base;
  const chosen = schedule.choose(now, addressing);
  const current = schedule.periodAt(now);
  const { at, period } = addressing;
  const goesByTheClock = typeof at === "string" ? !/^\s*\d/.test(at) : at === undefined && period === undefined;
  if (current < firstPeriod && goesByTheClock) {
    throw new ClockError(
      `this machine's clock is behind: it says ${formatTime(now)}, and the authority began at ` +
        `${formatTime(schedule.start(firstPeriod))}; set the clock, or name a date or a period`,
    );
  }
  if (chosen < firstPeriod) {
    throw new InputError(`period ${chosen} is before the authority was created, so no one could ever open it`);
  }
  // What is sent between a theft and the new generation's start opens when that starts.
  return chosen >= current && current >= firstPeriod ? pastAnyTheft(lineage, chosen) : chosen;
}

function pastAnyTheft(lineage: Lineage, period: number): number {
  return Math.max(period, ...lineage.links.filter((link) => link.stolen).map((link) => link.firstPeriod));
}

export function chooseAddress(lineage: Lineage, now: number, addressing: Addressing): Address {
  const recipient = oneRecipient(addressing);
  if (lineage.alarm) throw new AlarmError(lineage.alarm);
  const period = choosePeriod(lineage, now, addressing);
  const { parameters, stolen, erased } = lineage.generationFor(period);
  const belongs = `period ${period} belongs to generation ${parameters.generation}`;
  if (stolen) {
    throw new InputError(
      `${belongs}, whose master key is stolen; choose period ${pastAnyTheft(lineage, period)} or later`,
    );
  }
  if (erased) throw new InputError(`${belongs}, which is erased`);
  return { parameters, recipient, period };
}
