/**
 * Lets a `receive` follow at once on one that has been aborted, as a page's effect does each time that it runs.
 *
 * An aborted loop gives its lock back only once it has run to its end, and one that waits at a message never would.
 * The next loop may belong to another subscriber of the same state, so the loops are listed for the whole program.
 */

import type { Opened } from "../../format/mail/message.js";

export type Loop = AsyncGenerator<Opened, void>;

interface Running {
  /** The authority and the name. */
  readonly holder: string;
  readonly signal: AbortSignal;
  readonly loop: Loop;
}

const running = new Set<Running>();

/** Runs the loop, once the holder's aborted ones have ended. */
export async function* afterAbortedLoops(own: Running): Loop {
  const aborted = [...running].filter(({ holder, signal }) => holder === own.holder && signal.aborted);
  running.add(own);
  try {
    for (const other of aborted) {
      await other.loop.return();
      running.delete(other);
    }
    yield* own.loop;
  } finally {
    running.delete(own);
  }
}
