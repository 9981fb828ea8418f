/** A store in IndexedDB. Bundlers choose this file in place of `file-store.ts`, by `imports` in `package.json`. */

import { explain, StateError } from "../errors.js";
import type { Changes, Store, Unlock } from "./store.js";

const TABLE = "entries";

/** The name of a database. */
export function defaultPlace(owner: string): string {
  return `keytide-${owner}`;
}

export async function openStore(place: string): Promise<Store> {
  try {
    const database = await new Promise<IDBDatabase>((resolve, reject) => {
      const request = indexedDB.open(place, 1);
      request.onupgradeneeded = () => request.result.createObjectStore(TABLE);
      request.onsuccess = () => {
        resolve(request.result);
      };
      request.onerror = () => {
        reject(request.error ?? new Error("it was refused"));
      };
    });
    return new BrowserStore(database);
  } catch (error) {
    throw new StateError(`cannot open the database ${place}: ${explain(error)}; allow site data, or use a MemoryStore`);
  }
}

/** Deletes the state, with its keys. Other tabs that have it open lose it too. */
export function removeStore(place: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.deleteDatabase(place);
    request.onsuccess = () => {
      resolve();
    };
    request.onerror = () => {
      reject(new StateError(`cannot remove the database ${place}: ${explain(request.error)}`));
    };
  });
}

class BrowserStore implements Store {
  readonly #database: IDBDatabase;

  constructor(database: IDBDatabase) {
    this.#database = database;
    // Or deleting the database from another tab would wait for this one.
    database.onversionchange = () => {
      database.close();
    };
  }

  async read(prefix: string): Promise<Map<string, string>> {
    const range = IDBKeyRange.bound(prefix, `${prefix}\uffff`);
    const [names, values] = await this.#transact(
      "readonly",
      (table) => [table.getAllKeys(range), table.getAll(range)] as const,
    );
    return new Map(names.result.map((name, i) => [name as string, values.result[i] as string]));
  }

  /** A page has no say in when the browser clears its disk of what was removed. */
  write(changes: Changes): Promise<void> {
    return this.#transact("readwrite", (table) => {
      for (const [name, value] of changes) {
        if (value === undefined) table.delete(name);
        else table.put(value, name);
      }
    });
  }

  lock(): Promise<Unlock | undefined> {
    return new Promise((resolve, reject) => {
      if (!isSecureContext) throw new StateError("receiving needs a page from https:// or localhost, for its lock");
      // It waits a moment, since after a reload the page that is going may still have the lock.
      const released = navigator.locks.request(
        `keytide ${this.#database.name}`,
        { signal: AbortSignal.timeout(2000) },
        () => {
          return new Promise<void>((release) => {
            resolve(async () => {
              release();
              await released;
            });
          });
        },
      );
      released.catch((error: unknown) => {
        if (error instanceof DOMException && ["TimeoutError", "AbortError"].includes(error.name)) resolve(undefined);
        else reject(new StateError(`cannot lock the database ${this.#database.name}: ${explain(error)}`));
      });
    });
  }

  close(): void {
    this.#database.close();
  }

  /** Gives what `work` has returned, once the transaction is complete. */
  async #transact<T>(mode: IDBTransactionMode, work: (table: IDBObjectStore) => T): Promise<T> {
    try {
      return await new Promise<T>((resolve, reject) => {
        const transaction = this.#database.transaction(TABLE, mode, { durability: "strict" });
        const result = work(transaction.objectStore(TABLE));
        transaction.oncomplete = () => {
          resolve(result);
        };
        transaction.onabort = () => {
          reject(transaction.error ?? new Error("the transaction was aborted"));
        };
      });
    } catch (error) {
      throw new StateError(`cannot use the database ${this.#database.name}: ${explain(error)}`);
    }
  }
}
