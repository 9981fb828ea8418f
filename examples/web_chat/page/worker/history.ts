/** All of one name's lines, sent or not, in the store beside its key. */

import type { Store } from "keytide";
import { byTime, type Line } from "../protocol.js";
import { MOST_AHEAD } from "./envelope.js";

const LINES = "chat/line/";

/** A line can come twice: back to its author, after a crash, or once more when its proof is believed. */
function replaces(arrived: Line, known: Line): boolean {
  if (arrived.text !== known.text || arrived.author === undefined) return false;
  return known.author === undefined || (known.unsent !== undefined && arrived.author === known.author);
}

function repeats(arrived: Line, known: Line): boolean {
  if (arrived.text !== known.text) return false;
  return (
    arrived.author === undefined || (arrived.author === known.author && arrived.conversation === known.conversation)
  );
}

export class History {
  private constructor(
    private readonly store: Store,
    private readonly lines: Map<string, Line>,
    private readonly onChange: (line: Line) => void,
  ) {}

  static async load(store: Store, onChange: (line: Line) => void): Promise<History> {
    const lines = Array.from((await store.read(LINES)).values(), (json) => JSON.parse(json) as Line);
    return new History(store, new Map(lines.map((line) => [line.id, line])), onChange);
  }

  all(): Line[] {
    return [...this.lines.values()];
  }

  oldestUnsent(): Line | undefined {
    return this.all()
      .filter(({ unsent }) => unsent)
      .sort(byTime)[0];
  }

  /** For a line that is written now. A reply follows what it answers, also if that came from a faster clock. */
  nextTime(conversation: string): number {
    const now = Date.now();
    const earlier = this.all().filter((line) => line.conversation === conversation && line.time <= now + MOST_AHEAD);
    return earlier.reduce((next, { time }) => Math.max(next, time + 1), now);
  }

  async add(line: Line): Promise<void> {
    const known = this.lines.get(line.id);
    if (!known || replaces(line, known)) await this.#put(line);
    // An id is its author's word. No one may hide another's line by taking its id first.
    else if (!repeats(line, known)) await this.add({ ...line, id: `${line.id}+` });
  }

  /** It does nothing for a line that has come back meanwhile, which shows that it is sent. */
  async noteProgress(line: Line, unsent: Line["unsent"]): Promise<void> {
    if (this.lines.get(line.id)?.unsent) await this.#put({ ...line, unsent });
  }

  /** Memory changes first, so that the next call sees it. The store takes the writes in the same order. */
  async #put(line: Line): Promise<void> {
    const before = this.lines.get(line.id);
    this.lines.set(line.id, line);
    try {
      await this.store.write(new Map([[LINES + line.id, JSON.stringify(line)]]));
    } catch (error) {
      if (before) this.lines.set(line.id, before);
      else this.lines.delete(line.id);
      throw error;
    }
    this.onChange(line);
  }
}
