/** Which period and generation a message is for. No I/O. */

import { AlarmError, ClockError, InputError } from "../errors.js";
import * as limits from "../format/limits.js";
import { decodeMessage, type Address } from "../format/mail/message.js";
import type { PreparedMessage } from "../format/mail/prepared.js";
import { oneRecipient } from "../format/names/names.js";
import { formatTime, type Moment } from "../format/periods.js";
import type { Lineage } from "../format/rotation/lineage.js";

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

/** What has been learnt since a message was prepared may rule it out. */
export function checkCanBePosted(lineage: Lineage, now: number, prepared: PreparedMessage): void {
  const generation = lineage.withFingerprint(prepared.fingerprint);
  if (!generation) {
    throw new InputError("the message was prepared for another authority, or for a generation that no link leads to");
  }
  const madeAt = prepared.milliseconds / 1000;
  const period = decodeMessage(prepared.message).shownPeriod ?? lineage.base.schedule.periodAt(madeAt);
  const isFor = `the message was prepared for generation ${generation.number}`;
  const cure = "send its text anew";
  if (generation.stolen) throw new InputError(`${isFor}, whose master key is stolen; ${cure}`);
  if (generation.erased) throw new InputError(`${isFor}, which is erased; ${cure}`);
  if (period >= generation.retiredFrom) throw new InputError(`${isFor}, which is retired in period ${period}; ${cure}`);
  if (now - madeAt > limits.POSTED_WITHIN) {
    throw new InputError(`the message was prepared at ${formatTime(madeAt)}, which is over a day ago; ${cure}`);
  }
}
