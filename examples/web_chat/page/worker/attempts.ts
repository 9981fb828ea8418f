/** Work that is tried again and again, and that starts over at once when the network is back. */

export class Attempts {
  #current = new AbortController();

  /** For one attempt, and the pause after it. */
  begin(): AbortSignal {
    this.#current = new AbortController();
    return this.#current.signal;
  }

  /** A request from before the network changed may hang for a long time. */
  startOver(): void {
    this.#current.abort();
  }
}

/** Ends early once the signal is aborted. */
export function pause(seconds: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, signal.aborted ? 0 : seconds * 1000);
    signal.addEventListener("abort", () => {
      clearTimeout(timer);
      resolve();
    });
  });
}
