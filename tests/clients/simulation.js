// A clock that skips ahead to the next timer, and a link that runs by it. Minutes on a slow link then take no time.

import { request } from "node:http";
import { setImmediate, setTimeout as realSleep } from "node:timers/promises";

/** Takes over the timers, both clocks and `fetch` until the test ends. */
export class Simulation {
  seconds = 0;
  /** The method, path and time of each request. */
  requests = [];
  #timeOfDay = Date.now();
  #timers = new Set();
  #realRequests = 0;
  #isOver = false;

  /** `serve` maps a request to a `Response`. By default the true server answers at once. */
  constructor(context) {
    this.serve = (asked) => this.forward(asked);
    const original = { setTimeout, clearTimeout, fetch, now: Date.now };
    globalThis.setTimeout = (wake, milliseconds) => {
      const timer = { wake, at: this.seconds + Math.max(milliseconds, 1) / 1000 };
      this.#timers.add(timer);
      return timer;
    };
    globalThis.clearTimeout = (timer) => this.#timers.delete(timer);
    globalThis.fetch = (address, options) => this.#fetch(address, options);
    performance.now = () => this.seconds * 1000;
    Date.now = () => Math.floor(this.#timeOfDay + this.seconds * 1000);
    context.after(() => {
      this.#isOver = true;
      const { now, ...globals } = original;
      Object.assign(globalThis, globals);
      Date.now = now;
      delete performance.now;
    });
    void this.#run();
  }

  sleep(seconds) {
    return new Promise((resolve) => setTimeout(resolve, seconds * 1000));
  }

  /** The time of day moves, and the timers do not. */
  suspend(seconds) {
    this.#timeOfDay += seconds * 1000;
  }

  /** Asks the true server. The simulated time stands still meanwhile. */
  async forward({ address, method, body, headers }) {
    this.#realRequests++;
    try {
      const answer = await new Promise((resolve, reject) => {
        request(address, { method, headers }, resolve).on("error", reject).end(body);
      });
      return new Response(Buffer.concat(await answer.toArray()), { status: answer.statusCode });
    } finally {
      this.#realRequests--;
    }
  }

  /** An answer whose pieces come from an iterator, and which ends when its request is aborted. */
  streamed(pieces, { signal }, status = 200) {
    const stream = new ReadableStream({
      start: (controller) => signal.addEventListener("abort", () => controller.error(signal.reason)),
      async pull(controller) {
        const { done, value } = await pieces.next();
        if (signal.aborted) return;
        if (done) controller.close();
        else controller.enqueue(value);
      },
    });
    return new Response(stream, { status });
  }

  /** From now on, all requests share one line of so many bytes a second. */
  useLink({ rate, latency }) {
    let freeAt = 0;
    const carry = (size) => {
      freeAt = Math.max(freeAt, this.seconds) + size / rate;
      return this.sleep(freeAt - this.seconds);
    };
    async function* slowly(data) {
      for (let start = 0; start < data.length; start += 4000) {
        const piece = data.subarray(start, start + 4000);
        await carry(piece.length);
        yield piece;
      }
    }
    this.serve = async (asked) => {
      await this.sleep(latency);
      await carry(asked.body?.length ?? 0);
      const answer = await this.forward(asked);
      return this.streamed(slowly(new Uint8Array(await answer.arrayBuffer())), asked, answer.status);
    };
  }

  async #fetch(address, { method, body, headers, signal }) {
    const { pathname, search } = new URL(address);
    const asked = { address, path: pathname + search, method, headers, signal, at: this.seconds };
    this.#realRequests++;
    asked.body = body && Buffer.from(await body.arrayBuffer());
    this.#realRequests--;
    this.requests.push(asked);
    signal.throwIfAborted();
    const aborted = new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
    return Promise.race([this.serve(asked), aborted]);
  }

  async #run() {
    while (!this.#isOver) {
      await setImmediate();
      if (this.#realRequests > 0) {
        await realSleep(1);
      } else if (this.#timers.size > 0) {
        const next = [...this.#timers].reduce((first, timer) => (timer.at < first.at ? timer : first));
        this.#timers.delete(next);
        this.seconds = Math.max(this.seconds, next.at);
        next.wake();
      }
    }
  }
}
