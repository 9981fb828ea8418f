/** Nothing is passed over without a word. This is where the word goes. */

import type { Warn } from "./errors.js";
import { steadySeconds } from "./waiting.js";

export interface Reporting {
  /** Is told of all that is passed over, dropped or tried again. By default that goes to `console.warn`. */
  readonly onWarning?: Warn;
}

export function warnOnConsole(text: string): void {
  console.warn(`keytide: ${text}`);
}

const REPEAT_AFTER = 600;
const REMEMBERED = 256;

/** A fault that lasts is met at every poll, and junk can come by the million. Each text is passed on now and then. */
export function withoutRepeats(warn: Warn): Warn {
  const saidAt = new Map<string, number>();
  return (text) => {
    if (steadySeconds() - (saidAt.get(text) ?? -Infinity) < REPEAT_AFTER) return;
    if (saidAt.size >= REMEMBERED) saidAt.clear();
    saidAt.set(text, steadySeconds());
    warn(text);
  };
}
