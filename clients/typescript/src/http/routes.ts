/**
 * Which of its two sets of routes for mail a relay is asked by.
 *
 * The current ones have the whole question in the path, so that no cache can confuse two questions. A relay of the
 * second release has only those with a query.
 */

import { Deadline } from "../waiting.js";
import type { Answer } from "./answer.js";

/** Seconds after which an older relay may have been upgraded. */
export const TRY_AGAIN_AFTER = 300;

export type Routes = "current" | "older";

/** Only a 404 says so. Any other fault would be a reason to give up the checks that the current routes allow. */
export function lacksTheRoute(answer: Answer): boolean {
  return answer.status === 404 && answer.isAbsent;
}

export class RouteChoice {
  #olderUntil = new Deadline(0);
  #isCurrent = false;

  /** The current routes have worked, so a 404 from now on is a fault of something in front of the relay. */
  get isCurrent(): boolean {
    return this.#isCurrent;
  }

  get seemsOlder(): boolean {
    return !this.#isCurrent && !this.#olderUntil.hasPassed;
  }

  async ask(request: (routes: Routes) => Promise<Answer>): Promise<{ answer: Answer; routes: Routes }> {
    if (this.seemsOlder) return { answer: await request("older"), routes: "older" };
    const current = await request("current");
    if (this.#isCurrent || !lacksTheRoute(current)) return { answer: current, routes: "current" };
    const older = await request("older");
    // A server that has neither, as a proxy during a deployment, has not shown itself to be an older relay.
    if (!lacksTheRoute(older)) this.noteOlderRelay();
    return { answer: older, routes: "older" };
  }

  noteWorking(routes: Routes): void {
    if (routes === "current") this.#isCurrent = true;
  }

  tryCurrentAgain(): void {
    this.#olderUntil = new Deadline(0);
  }

  noteOlderRelay(): void {
    this.#olderUntil = new Deadline(TRY_AGAIN_AFTER);
  }
}
