/** Gets a signer the newest update, within a time limit. */

import { UnavailableError } from "../../errors.js";
import type { Schedule } from "../../format/periods.js";
import { abortedWith, sleep, steadySeconds } from "../../waiting.js";
import { restBetweenLooks } from "./rules.js";

/** Seconds. A subscriber that is far behind gets the rest of its updates some other time. */
const FOR_OLDER_ONES = 1;
const POLL = 0.1;

interface Look {
  readonly seconds: number;
  readonly isEnough: () => boolean;
  readonly signal: AbortSignal;
}

export class Fetching {
  #lookedAt: number | undefined;
  #lookTook = 0;
  #fault: string | undefined;

  constructor(private readonly sync: (signal: AbortSignal) => Promise<void>) {}

  get hasLooked(): boolean {
    return this.#lookedAt !== undefined;
  }

  mayLookAgain(schedule: Schedule, reason: "outage" | "doubt"): boolean {
    return steadySeconds() - (this.#lookedAt ?? -Infinity) > restBetweenLooks(schedule, this.#lookTook, reason);
  }

  /** What went wrong at the last look, if anything did. */
  get fault(): string | undefined {
    return this.#fault;
  }

  /** One try. A server's fault is only noted, since a proof may do without the update. */
  async look(look: Look): Promise<void> {
    const started = steadySeconds();
    const { signal, release } = abortedWith(look.signal);
    try {
      const synced = this.sync(signal).then(() => undefined);
      this.#fault = await Promise.race([synced, untilTimeIsUp({ ...look, signal })]);
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error;
      this.#fault = error.message;
    } finally {
      release();
    }
    look.signal.throwIfAborted();
    this.#lookedAt = steadySeconds();
    this.#lookTook = this.#lookedAt - started;
  }
}

/** Gives a fault, unless enough has come. */
async function untilTimeIsUp({ seconds, isEnough, signal }: Look): Promise<string | undefined> {
  const end = steadySeconds() + seconds;
  await sleep(FOR_OLDER_ONES, signal);
  while (!signal.aborted && !isEnough()) {
    if (steadySeconds() >= end) return `the bus gave no update within ${seconds} s`;
    await sleep(POLL, signal);
  }
  return undefined;
}
