/** Giving way to the rest of the page or the program. */

/** Ends early, and without an error, once the signal is aborted. */
export function sleep(seconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(wake, signal?.aborted ? 0 : Math.max(0, seconds * 1000));
    signal?.addEventListener("abort", wake);
    function wake(): void {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    }
  });
}

/** Lets input, painting and other tasks run. A timer would not do: a hidden tab gets one a second at best. */
export function giveWay(): Promise<void> {
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => {
      port1.close();
      resolve();
    };
    port2.postMessage(null);
  });
}

/** Seconds on a timer that setting the clock does not move. */
export function steadySeconds(): number {
  return performance.now() / 1000;
}

/** Seconds between looks at the time of day, while a deadline is waited for. */
const GLANCE_EVERY = 5;

/**
 * Some seconds from now, by the steady timer or by the time of day, whichever gets there first.
 * The steady timer stands still while the machine is suspended, and the time of day can be set back.
 */
export class Deadline {
  readonly #steady: number;
  readonly #timeOfDay: number;

  constructor(seconds: number) {
    this.#steady = steadySeconds() + seconds;
    this.#timeOfDay = Date.now() / 1000 + seconds;
  }

  get hasPassed(): boolean {
    return this.#secondsLeft <= 0;
  }

  /** Ends early, and without an error, once the signal is aborted. */
  async wait(signal: AbortSignal): Promise<void> {
    do {
      await sleep(Math.min(this.#secondsLeft, GLANCE_EVERY), signal);
    } while (!this.hasPassed && !signal.aborted);
  }

  get #secondsLeft(): number {
    return Math.min(this.#steady - steadySeconds(), this.#timeOfDay - Date.now() / 1000);
  }
}

/** Runs pieces of work one after another, in the order in which they were asked for. */
export class Turns {
  #last: Promise<unknown> = Promise.resolve();

  /** Once the signal is aborted, work whose turn has not come is left out, and its caller waits no longer. */
  take<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const earlier = this.#last;
    const result = unlessAborted(earlier, signal).then(work);
    this.#last = earlier.then(() => result).catch(() => undefined); // Its own caller gets the error.
    return result;
  }
}

/** Waits for a promise that never rejects, but throws the signal's reason as soon as it has one. */
export async function unlessAborted(awaited: Promise<unknown>, source?: AbortSignal): Promise<void> {
  source?.throwIfAborted();
  await new Promise<void>((resolve) => {
    function wake(): void {
      source?.removeEventListener("abort", wake);
      resolve();
    }
    source?.addEventListener("abort", wake);
    void awaited.then(wake);
  });
  source?.throwIfAborted();
}

/** A signal that is aborted with the first of the others. `release` aborts it too, and takes its listeners off them. */
export function abortedWith(...sources: (AbortSignal | undefined)[]): { signal: AbortSignal; release: () => void } {
  const controller = new AbortController();
  const follow = () => {
    const first = sources.find((source) => source?.aborted);
    if (first) controller.abort(first.reason);
  };
  follow();
  for (const source of sources) source?.addEventListener("abort", follow);
  const release = () => {
    for (const source of sources) source?.removeEventListener("abort", follow);
    controller.abort();
  };
  return { signal: controller.signal, release };
}
