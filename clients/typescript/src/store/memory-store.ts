import { applyChanges, withPrefix, type Changes, type Store, type Unlock } from "./store.js";

/** Keeps nothing past the end of the program, so each run fetches all updates and delivers all mail again. */
export class MemoryStore implements Store {
  readonly #entries = new Map<string, string>();
  #isLocked = false;

  read(prefix: string): Promise<Map<string, string>> {
    return Promise.resolve(withPrefix(this.#entries, prefix));
  }

  write(changes: Changes): Promise<void> {
    applyChanges(this.#entries, changes);
    return Promise.resolve();
  }

  lock(): Promise<Unlock | undefined> {
    if (this.#isLocked) return Promise.resolve(undefined);
    this.#isLocked = true;
    return Promise.resolve(() => {
      this.#isLocked = false;
      return Promise.resolve();
    });
  }

  close(): void {
    // It holds nothing but memory.
  }
}
