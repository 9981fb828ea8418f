/**
 * The mark by which a receiver judges the age of proofs, and the one that stood when each record was first read.
 * That is rule 4 of `proofs/rules.ts`. No I/O.
 */

import * as limits from "../../format/limits.js";
import type { Lineage } from "../../format/rotation/lineage.js";
import { markAt, oldestBelieved } from "../../proofs/rules.js";
import type { Holdings } from "../home/rules.js";
import type { Cursor } from "./mail-state.js";
import type { Table } from "./table.js";

const CURRENT = "current";

export interface Mark {
  /** The first that is not late. */
  readonly period: number;
  /** The id of the one whose updates told the time. */
  readonly generation: string;
}

/** A mailbox's records before `end`, and after any earlier stretch, were first read under this mark. */
export interface Stretch {
  readonly mailbox: number;
  readonly end: Cursor;
  readonly mark: Mark;
}

/** Where a mailbox ended at some moment, and the mark that follows once it is read that far. */
export interface Goal {
  readonly offset: number;
  readonly mark: Mark;
}

/** A thief can sign an update for any period, which must not make all mail late after the cure. */
export function oldestUnder({ period, generation }: Mark, lineage: Lineage): number {
  const teller = lineage.generations.find(({ parameters }) => parameters.generationId === generation);
  // One that no link leads to any more was the thief's own.
  return Math.min(period, teller ? teller.stolenFrom : lineage.newest.firstPeriod);
}

/** Of a receiver that has never read its mail to the end. */
export function firstMark({ keys, lineage, current }: Holdings): Mark {
  const { schedule } = lineage.base;
  const issued = Math.min(...keys.map(({ key }) => key.issuedPeriod));
  return { period: oldestBelieved(schedule, schedule.start(issued)), generation: current.key.parameters.generationId };
}

/** What follows from reading all that has come by now. */
export function markFor({ lineage, newestSigned, current }: Holdings, clock: number): Mark {
  return {
    period: markAt(lineage.base.schedule, clock, newestSigned),
    generation: current.key.parameters.generationId,
  };
}

export class Marks {
  constructor(
    private readonly marks: Table<Mark>,
    private readonly stretches: Table<Stretch>,
  ) {}

  of(mailbox: number, offset: number, holdings: Holdings): Mark {
    return this.#stretchesOf(mailbox).find(({ end }) => offset < end.offset)?.mark ?? this.#current(holdings);
  }

  /** Where the mailbox's last stretch ends. */
  endOf(mailbox: number): Cursor | undefined {
    return this.#stretchesOf(mailbox).at(-1)?.end;
  }

  /** Whether it is later than the one that stands. */
  wouldRaise(mark: Mark, holdings: Holdings): boolean {
    return oldestUnder(mark, holdings.lineage) > oldestUnder(this.#current(holdings), holdings.lineage);
  }

  /** For when every mailbox has been read, up to these cursors, past the mark's moment. Returns whether the mark rose. */
  raise(mark: Mark, cursors: ReadonlyMap<number, Cursor>, holdings: Holdings): boolean {
    if (!this.wouldRaise(mark, holdings)) return false;
    const earlier = this.#current(holdings);
    for (const [mailbox, { offset, anchor }] of cursors) {
      if (anchor === undefined || offset <= (this.endOf(mailbox)?.offset ?? 0)) continue;
      this.stretches.set(`${mailbox}-${offset}`, { mailbox, end: { offset, anchor }, mark: earlier });
      // Their records get the next stretch's mark, which is no more lenient.
      for (const { end } of this.#stretchesOf(mailbox).slice(0, -limits.KEPT_MARKS)) {
        this.stretches.delete(`${mailbox}-${end.offset}`);
      }
    }
    this.marks.set(CURRENT, mark);
    return true;
  }

  /** Its records are gone, and new ones at their offsets must not get their marks. */
  forget(mailbox: number): void {
    for (const { end } of this.#stretchesOf(mailbox)) this.stretches.delete(`${mailbox}-${end.offset}`);
  }

  #current(holdings: Holdings): Mark {
    return this.marks.get(CURRENT) ?? firstMark(holdings);
  }

  #stretchesOf(mailbox: number): Stretch[] {
    const own = this.stretches.entries().flatMap(([, stretch]) => (stretch.mailbox === mailbox ? stretch : []));
    return own.sort((a, b) => a.end.offset - b.end.offset);
  }
}
