/** How many requests go out at a time. On a slow link, many at once only keep each other waiting. */

import { steadySeconds } from "../waiting.js";

const FIRST = 2;
/** Each request listens to one signal, and Node warns of more than ten listeners. */
const MOST = 8;
/** Seconds for a round of requests. */
const QUICK = 4;
const SLOW = 10;

export class Pace {
  #width = FIRST;

  get width(): number {
    return this.#width;
  }

  /** Asks for all the items at once, and sets the next round's width by how that went. */
  async round<Item, Result>(items: readonly Item[], ask: (item: Item) => Promise<Result>): Promise<Result[]> {
    const started = steadySeconds();
    try {
      const results = await Promise.all(items.map(ask));
      const seconds = steadySeconds() - started;
      if (seconds > SLOW) this.#narrow();
      // A round that was not full says nothing of a wider one.
      else if (seconds < QUICK && items.length >= this.#width) this.#width = Math.min(MOST, 2 * this.#width);
      return results;
    } catch (error) {
      this.#narrow();
      throw error;
    }
  }

  #narrow(): void {
    this.#width = Math.ceil(this.#width / 2);
  }
}
