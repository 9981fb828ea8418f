/** Periods, and the times that people give. Period t is `floor(unix seconds / length)`. */

import { InputError, quoted } from "../errors.js";
import { classOf } from "../realms.js";
import { parseIsoTime } from "./iso-time.js";
import * as limits from "./limits.js";

/** A date, unix seconds, or text: ISO 8601, `now`, or an offset such as `+2h`. */
export type Moment = Date | number | string;

/** Periods that follow each other, with both ends. */
export type Run = readonly [first: number, last: number];

/** Seconds by which two sound clocks may differ, or an update be late. */
export const CLOCK_TOLERANCE = 30;

const LONGEST_TOLERANCE = 120;

const UNITS: Readonly<Record<string, number>> = { w: 604800, d: 86400, h: 3600, m: 60, s: 1 };

export function clockSeconds(): number {
  return Date.now() / 1000;
}

/** For a time that a member shows. How far its clock is off would tell it from the others. */
export function wholeMinute(seconds: number): number {
  return Math.floor(seconds / 60) * 60;
}

export function formatTime(seconds: number): string {
  return `${new Date(Math.min(seconds, limits.LAST_SECOND) * 1000).toISOString().slice(0, 19)}Z`;
}

export function parseDuration(text: string): number {
  const compact = text.replace(/\s/g, "");
  if (!/^(\d{1,12}[wdhms]){1,5}$/.test(compact)) {
    throw new InputError(`${quoted(text)} is not a length of time; write it like 90s, 15m, 1h30m, 7d or 2w`);
  }
  const parts = Array.from(
    compact.matchAll(/(\d+)(\D)/g),
    ([, count, unit = ""]) => Number(count) * (UNITS[unit] ?? 0),
  );
  return parts.reduce((sum, part) => sum + part);
}

/** Seconds, or text such as `90d`. `what` names it in errors. */
export function toLength(length: number | string, what: string): number {
  const seconds = typeof length === "string" ? parseDuration(length) : length;
  if (typeof seconds === "number" && seconds >= 0 && seconds <= limits.LAST_SECOND) return seconds;
  throw new InputError(`${what} is a number of seconds or a text such as 15m, from 0 to 8,000 years`);
}

/** Text without a zone is UTC, so that it means the same on every machine. */
function parseTime(text: string, now: number): number {
  if (text.toLowerCase() === "now") return now;
  if (text.startsWith("+")) return now + parseDuration(text.slice(1));
  if (text.startsWith("-")) return now - parseDuration(text.slice(1));
  if (/^\d{1,2}[./-]\d{1,2}[./-]\d{2,4}/.test(text)) {
    throw new InputError(`${quoted(text)} is ambiguous: day and month could be either way round; write YYYY-MM-DD`);
  }
  const seconds = parseIsoTime(text);
  if (seconds === undefined) {
    throw new InputError(`${quoted(text)} is not a time; write it like 2027-03-01, 2027-03-01T09:30+01:00, +2h or -7d`);
  }
  return seconds;
}

export function isDate(value: unknown): value is Date {
  return classOf(value) === "Date";
}

export function toSeconds(moment: Moment, now: number): number {
  let seconds = NaN;
  if (isDate(moment)) seconds = moment.getTime() / 1000;
  if (typeof moment === "string") seconds = parseTime(moment.trim(), now);
  if (typeof moment === "number") seconds = moment;
  if (!(seconds >= 0 && seconds <= limits.LAST_SECOND)) {
    throw new InputError("a time must lie between the years 1970 and 9999; a number counts seconds, not milliseconds");
  }
  return seconds;
}

export class Schedule {
  constructor(readonly length: number) {}

  /** Seconds by which the time of a message or a proof may be off: two minutes, or two periods if that is less. */
  get tolerance(): number {
    return Math.min(LONGEST_TOLERANCE, 2 * this.length);
  }

  periodAt(seconds: number): number {
    return Math.floor(seconds / this.length);
  }

  start(period: number): number {
    return period * this.length;
  }

  /** The period that was asked for by number or by time, or else the current one. */
  choose(now: number, { at, period }: { at?: Moment; period?: number }): number {
    if (period === undefined) return this.periodAt(at === undefined ? now : toSeconds(at, now));
    if (at !== undefined) throw new InputError("give a time or a period, not both");
    if (!Number.isInteger(period) || period < 0 || this.start(period) > limits.LAST_SECOND) {
      throw new InputError(`a period is a whole number, up to the year 9999; the current one is ${this.periodAt(now)}`);
    }
    return period;
  }

  /** Whether a clock is provably wrong, given a period that is known to have begun. */
  isBehind(now: number, begun: number): boolean {
    return now + CLOCK_TOLERANCE < this.start(begun);
  }

  describeBehind(now: number, begun: number): string {
    const start = formatTime(this.start(begun));
    return `this machine's clock is behind: it says ${formatTime(now)}, and period ${begun} has begun, at ${start}`;
  }

  /** `wholeMinute`, but within its period, since receivers take that from a record's time. */
  coarse(seconds: number): number {
    return Math.max(wholeMinute(seconds), this.start(this.periodAt(seconds)));
  }

  describe(period: number): string {
    return `period ${period} (${formatTime(this.start(period))} to ${formatTime(this.start(period + 1))})`;
  }
}

export function runsOf(periods: Iterable<number>): Run[] {
  const runs: [number, number][] = [];
  for (const period of [...new Set(periods)].sort((a, b) => a - b)) {
    const latest = runs.at(-1);
    if (latest?.[1] === period - 1) latest[1] = period;
    else runs.push([period, period]);
  }
  return runs;
}

export function formatRuns(runs: readonly Run[]): string {
  const shown = runs.slice(-8).map(([first, last]) => (first === last ? `${first}` : `${first} to ${last}`));
  return shown.join(", ") + (runs.length > 8 ? ` and ${runs.length - 8} earlier ranges` : "");
}
