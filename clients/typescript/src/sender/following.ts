/** Learns what a relay or a site knows that a sender's file does not: later links, and the time. */

import { ClockError, UnavailableError, type Warn } from "../errors.js";
import { latestBegun } from "../format/listings.js";
import { clockSeconds, formatTime, type Schedule } from "../format/periods.js";
import type { Lineage } from "../format/rotation/lineage.js";
import type { NewestHead, Site } from "../http/site.js";
import { Deadline, Turns } from "../waiting.js";

/** Seconds for which a look at a relay is good, within one period. */
const FOLLOW_EVERY = 2;
/** Seconds into a period by which a cache or a static site is taken to have its update. */
const COPY_LAGS = 120;
/** Seconds by which a clock may be behind before it is an error. */
const FAR_BEHIND = 86400;

export interface Look extends NewestHead {
  /** The links and retirements on offer. */
  readonly records: readonly Uint8Array[];
}

export class Following {
  readonly #turns = new Turns();
  #last: { readonly look: Look; readonly period: number; readonly goodUntil: Deadline } | undefined;

  constructor(
    readonly site: Site,
    private readonly schedule: Schedule,
  ) {}

  get lastLook(): Look | undefined {
    return this.#last?.look;
  }

  async look(asking: { mayBeASite: boolean; signal?: AbortSignal }): Promise<Look> {
    const period = this.schedule.periodAt(clockSeconds());
    const { head, mayBeOld } = await this.site.newestHead(asking);
    const look = { head, mayBeOld, records: await this.site.lineageRecords(head, asking.signal) };
    this.#last = { look, period, goodUntil: new Deadline(FOLLOW_EVERY) };
    return look;
  }

  /** Sends that come close together share one look. */
  recentLook(signal?: AbortSignal): Promise<Look> {
    return this.#turns.take(async () => {
      const last = this.#last;
      const isGood = last?.period === this.schedule.periodAt(clockSeconds()) && !last.goodUntil.hasPassed;
      return isGood ? last.look : this.look({ mayBeASite: false, signal });
    }, signal);
  }
}

/** A copy that lacks the current period may lack a link too. */
export function checkIsRecent({ head, mayBeOld }: Look, lineage: Lineage, now: number): void {
  const { schedule, firstPeriod } = lineage.base;
  const newest = latestBegun(head, lineage) ?? firstPeriod;
  if (mayBeOld && newest < schedule.periodAt(now - COPY_LAGS)) {
    throw new UnavailableError(
      `the server's head ends with ${schedule.describe(newest)}, and this machine's clock says ${formatTime(now)}; ` +
        "so it may be an old copy, from before a rotation. Ask a relay that is up",
    );
  }
}

/**
 * The clock, or the start of a later period that has begun: a revoked key may open any before that one.
 * The head is not signed, so its word may only put a message off.
 */
export function trueTime({ head }: Look, lineage: Lineage, now: number, warn: Warn): number {
  const { schedule, firstPeriod } = lineage.base;
  const begun = latestBegun(head, lineage) ?? firstPeriod;
  if (now + FAR_BEHIND < schedule.start(begun)) {
    throw new ClockError(`${schedule.describeBehind(now, begun)}; set the clock`);
  }
  if (schedule.isBehind(now, begun)) warn(`this machine's clock is behind; going by period ${begun}, which has begun`);
  return Math.max(now, schedule.start(begun));
}
