/** Only one tab can receive with a key. The others wait, and the next in line takes over when that one closes. */

import { byId, showScreen } from "./view/dom.js";

/** Milliseconds for which the page before a reload may still have its turn. */
const GRACE = 300;

/** Resolves once it is this tab's turn, which lasts until it closes or the user moves to another. */
export function takeTurn(turn: string, onLost: () => void): Promise<void> {
  return new Promise((resolve) => {
    const inLine = new AbortController();
    const notice = setTimeout(showScreen, GRACE, "elsewhere");
    const request = (options: LockOptions) => {
      let isHeld = false;
      const hold = () => {
        isHeld = true;
        clearTimeout(notice);
        resolve();
        return new Promise<never>(() => undefined);
      };
      navigator.locks.request(turn, options, hold).catch(() => {
        if (isHeld) onLost();
      });
    };
    request({ signal: inLine.signal });
    byId("use-here", HTMLButtonElement).addEventListener("click", () => {
      inLine.abort();
      request({ steal: true });
    });
  });
}
