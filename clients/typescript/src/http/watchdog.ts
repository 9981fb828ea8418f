/** Ends a request when its server falls silent or only trickles. A long answer on a slow link may take its time. */

import { steadySeconds } from "../waiting.js";

/** Seconds without a byte. */
const SILENCE = 20;
/** Bytes a second that an answer must average, beyond the time that is allowed for its first byte. */
const LEAST_RATE = 250;
/** Bytes of an upload for which one more second is allowed. `fetch` does not tell how far an upload has come. */
const UPLOAD_RATE = 2000;

export class Watchdog {
  readonly #ending = new AbortController();
  #tooSlowAt: number;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `wait` is the seconds for which the server was asked to hold the answer back. */
  constructor(wait: number, uploadSize: number) {
    const allowance = SILENCE + wait + uploadSize / UPLOAD_RATE;
    this.#tooSlowAt = steadySeconds() + allowance;
    this.#endAfter(allowance, `it did not answer within ${Math.round(allowance)} seconds`);
  }

  get signal(): AbortSignal {
    return this.#ending.signal;
  }

  /** The headers have come, or so many more bytes of the body. */
  heard(size: number): void {
    this.#tooSlowAt += size / LEAST_RATE;
    const left = this.#tooSlowAt - steadySeconds();
    if (left < SILENCE) this.#endAfter(left, `its answer came at under ${LEAST_RATE} bytes a second`);
    else this.#endAfter(SILENCE, `its answer stopped for ${SILENCE} seconds`);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #endAfter(seconds: number, reason: string): void {
    this.stop();
    const end = () => {
      this.#ending.abort(new Error(reason));
    };
    this.#timer = setTimeout(end, Math.max(0, seconds * 1000));
  }
}
