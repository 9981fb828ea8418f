/** Where a subscriber keeps its state: named texts, in a file, in IndexedDB, or wherever a program likes. */

import { StateError } from "../errors.js";

/** Undefined removes an entry. */
export type Changes = ReadonlyMap<string, string | undefined>;

export type Unlock = () => Promise<void>;

/** Several tabs or processes may have one store open at a time. */
export interface Store {
  /** The entries whose names begin with the prefix. */
  read(prefix: string): Promise<Map<string, string>>;
  /** All of the changes or none, and durable once it returns. With `erase`, no copy of what is removed may be kept. */
  write(changes: Changes, options?: { erase?: boolean }): Promise<void>;
  /** The right to receive, which only one may have at a time. Undefined if another has it. A crash must release it. */
  lock(): Promise<Unlock | undefined>;
  close(): void;
}

/** Some writes cannot be read back, and the others can. */
export class DamageError extends StateError {
  constructor(
    message: string,
    /** Gives those writes up, and makes the changes in the same step. */
    readonly dropDamage: (changes: Changes) => Promise<void>,
  ) {
    super(message);
  }
}

export function applyChanges(
  entries: Map<string, string>,
  changes: Iterable<readonly [string, string | undefined]>,
): void {
  for (const [name, value] of changes) {
    if (value === undefined) entries.delete(name);
    else entries.set(name, value);
  }
}

export function withPrefix(entries: ReadonlyMap<string, string>, prefix: string): Map<string, string> {
  return new Map([...entries].filter(([name]) => name.startsWith(prefix)));
}
