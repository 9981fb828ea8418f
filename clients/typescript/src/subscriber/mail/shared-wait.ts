/**
 * Lets one request wait on all of a receiver's mailboxes. A browser has six connections to a relay for all its tabs.
 *
 * Each mailbox that is at its end asks by itself, and is held back until the others have asked too.
 */

import * as limits from "../../format/limits.js";
import type { RelayMail } from "../../http/mail.js";
import { abortedWith, sleep, steadySeconds } from "../../waiting.js";
import { SHORTEST_POLL } from "./mail-reader.js";

/** Seconds for which a busy mailbox can keep the others from being looked at. */
const GATHER_FOR = 1;

/** One request, from when the first mailbox asks. */
interface Round {
  readonly offsets: Map<number, number>;
  readonly depart: () => void;
  /** The mailboxes that have nothing. */
  readonly empty: Promise<readonly number[]>;
}

export class SharedWait {
  #gathering: Round | undefined;

  constructor(
    private readonly mail: RelayMail,
    private readonly mailboxes: () => readonly number[],
  ) {}

  /** False if the mailbox must be read: it has something, or the relay can only wait on each by itself. */
  async staysEmpty(mailbox: number, offset: number, wait: number, signal: AbortSignal): Promise<boolean> {
    const count = this.mailboxes().length;
    if (count === 1 || count > limits.MAILBOXES_AT_ONCE || !this.mail.mayHaveNews) return false;
    const round = (this.#gathering ??= this.#begin(wait, signal));
    round.offsets.set(mailbox, offset);
    if (this.#areAllIn(round.offsets)) round.depart();
    // After a change of the home's edition, the mailbox may have asked again from another offset.
    return (await round.empty).includes(mailbox) && round.offsets.get(mailbox) === offset;
  }

  #areAllIn(offsets: ReadonlyMap<number, number>): boolean {
    return this.mailboxes().every((mailbox) => offsets.has(mailbox));
  }

  #begin(wait: number, signal: AbortSignal): Round {
    const offsets = new Map<number, number>();
    const gathered = abortedWith(signal);
    const empty = sleep(GATHER_FOR, gathered.signal).then(() => {
      gathered.release();
      this.#gathering = undefined;
      // A mailbox that is left out would need a second request to wait on it.
      return this.#ask(offsets, this.#areAllIn(offsets) ? wait : 0, signal);
    });
    return { offsets, depart: gathered.release, empty };
  }

  async #ask(offsets: ReadonlyMap<number, number>, wait: number, signal: AbortSignal): Promise<number[]> {
    const started = steadySeconds();
    const news = await this.mail.news(offsets, { wait, signal });
    if (news === "no such route") return [];
    const empty = [...offsets.keys()].filter((mailbox) => !news.includes(mailbox));
    if (wait > 0 && empty.length === offsets.size) await sleep(started + SHORTEST_POLL - steadySeconds(), signal);
    return empty;
  }
}
