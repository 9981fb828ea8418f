/**
 * A store in one file, for Node.
 *
 * The file is a heading and then one line for each write: a checksum, and the changes as JSON. A last line with no line
 * end is a write that a crash cut short, and which no one was told had been made. Any other bad line is damage. Once
 * the file has doubled, it is written anew beside itself and renamed.
 */

import { createHash } from "node:crypto";
import { mkdir, open, readFile, rename, rm, type FileHandle } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { explain, KeytideError, StateError } from "../errors.js";
import { MIB } from "../format/limits.js";
import { sleep, steadySeconds, Turns } from "../waiting.js";
import { hasCode, STALE_AFTER, tryLock } from "./file-lock.js";
import { applyChanges, DamageError, withPrefix, type Changes, type Store, type Unlock } from "./store.js";

/** The version, and the size of the lines when the file was last written anew. */
const HEADING = /^keytide-state (\d+) (\d+)\n/;
const HEADING_SIZE = 64;
const LINE_END = 0x0a;
const CHECKSUM_LENGTH = 16;

type OnDamage = "refuse" | "drop";

export function defaultPlace(owner: string): string {
  const { XDG_STATE_HOME: folder = "" } = process.env;
  return join(folder === "" ? join(homedir(), ".local", "state") : folder, "keytide", `${owner}.state`);
}

/** The file is made by the first write. */
export function openStore(place: string): Promise<Store> {
  return Promise.resolve(new FileStore(resolve(place)));
}

/** Deletes the state, with its keys. Close what uses it first. */
export async function removeStore(place: string): Promise<void> {
  try {
    for (const path of [`${place}.new`, place]) await rm(path, { force: true });
  } catch (error) {
    throw new StateError(`cannot remove the state file ${place}: ${explain(error)}`);
  }
}

function checksum(json: string): string {
  return createHash("sha256").update(json).digest("hex").slice(0, CHECKSUM_LENGTH);
}

function encodeLine(changes: Iterable<readonly [string, string | undefined]>): Buffer {
  const json = JSON.stringify([...changes]);
  return Buffer.from(`${checksum(json)} ${json}\n`);
}

async function usingFile<T>(path: string, flags: string, work: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path, flags, 0o600);
  try {
    return await work(file);
  } finally {
    await file.close();
  }
}

class FileStore implements Store {
  readonly #path: string;
  readonly #turns = new Turns();

  constructor(path: string) {
    this.#path = path;
  }

  read(prefix: string): Promise<Map<string, string>> {
    return this.#reporting(async () => withPrefix(await this.#readAll("refuse"), prefix));
  }

  write(given: Changes, { erase = false } = {}): Promise<void> {
    const changes = new Map(given); // The caller may change its own while this waits for its turn.
    return this.#writing(async () => {
      if (erase || !(await this.#append(changes))) await this.#rewrite(changes, "refuse");
    });
  }

  lock(): Promise<Unlock | undefined> {
    return this.#reporting(async () => {
      await this.#makeFolder();
      return tryLock(`${this.#path}.receiving`);
    });
  }

  close(): void {
    // The file is open only during a read or a write.
  }

  async #reporting<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await this.#turns.take(work);
    } catch (error) {
      if (error instanceof KeytideError) throw error;
      throw new StateError(`cannot use the state file ${this.#path}: ${explain(error)}`);
    }
  }

  #writing(work: () => Promise<void>): Promise<void> {
    return this.#reporting(async () => {
      const unlock = await this.#lockForWriting();
      try {
        await work();
      } finally {
        await unlock();
      }
    });
  }

  async #makeFolder(): Promise<void> {
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 });
  }

  async #lockForWriting(): Promise<Unlock> {
    await this.#makeFolder();
    const giveUpAt = steadySeconds() + 2 * STALE_AFTER;
    while (steadySeconds() < giveUpAt) {
      const unlock = await tryLock(`${this.#path}.writing`);
      if (unlock) return unlock;
      await sleep(0.01);
    }
    throw new StateError(`another process keeps the state file ${this.#path} locked`);
  }

  #readHeading(data: Buffer): { length: number; compactSize: number } {
    const [heading, version, compactSize] = HEADING.exec(data.toString("latin1", 0, HEADING_SIZE)) ?? [];
    if (!heading) throw new StateError(`${this.#path} is not a Keytide state file; choose another \`state\``);
    if (version !== "1") throw new StateError(`${this.#path} is from a newer Keytide; upgrade this one`);
    return { length: heading.length, compactSize: Number(compactSize) };
  }

  async #readAll(onDamage: OnDamage): Promise<Map<string, string>> {
    const entries = new Map<string, string>();
    const data = await readFile(this.#path).catch((error: unknown) => {
      if (hasCode(error, "ENOENT")) return Buffer.alloc(0);
      throw error;
    });
    if (data.length === 0) return entries;
    let start = this.#readHeading(data).length;
    for (let end = data.indexOf(LINE_END, start); end >= 0; end = data.indexOf(LINE_END, start)) {
      const json = data.toString("utf8", start + CHECKSUM_LENGTH + 1, end);
      if (data.toString("latin1", start, start + CHECKSUM_LENGTH) === checksum(json)) {
        const changes = JSON.parse(json) as [string, string | null][];
        applyChanges(
          entries,
          changes.map(([name, value]) => [name, value ?? undefined]),
        );
      } else if (onDamage === "refuse") {
        throw new DamageError(
          `the state file ${this.#path} is damaged at byte ${start}; a subscriber mends it when it starts`,
          (changes) => this.#writing(() => this.#rewrite(changes, "drop")),
        );
      }
      start = end + 1;
    }
    return entries;
  }

  /** False, with nothing written, if the file is empty, ends in half a line or has doubled. */
  #append(changes: Changes): Promise<boolean> {
    return usingFile(this.#path, "a+", async (file) => {
      const { size } = await file.stat();
      if (size === 0) return false;
      const { compactSize } = this.#readHeading(
        (await file.read(Buffer.alloc(HEADING_SIZE), 0, HEADING_SIZE, 0)).buffer,
      );
      const [lastByte] = (await file.read(Buffer.alloc(1), 0, 1, size - 1)).buffer;
      if (lastByte !== LINE_END || size > 2 * compactSize + MIB) return false;
      await file.appendFile(encodeLine(changes));
      await file.datasync();
      return true;
    });
  }

  async #rewrite(changes: Changes, onDamage: OnDamage): Promise<void> {
    const entries = await this.#readAll(onDamage);
    applyChanges(entries, changes);
    const lines = Buffer.concat(Array.from(entries, (entry) => encodeLine([entry])));
    await usingFile(`${this.#path}.new`, "w", async (file) => {
      await file.writeFile(Buffer.concat([Buffer.from(`keytide-state 1 ${lines.length}\n`), lines]));
      await file.sync();
    });
    await rename(`${this.#path}.new`, this.#path);
    // The rename is durable once the folder is. Windows cannot open one.
    if (process.platform !== "win32") await usingFile(dirname(this.#path), "r", (folder) => folder.sync());
  }
}
