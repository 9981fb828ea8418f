/**
 * A lock among processes, as a file that names its holder. Node has no `flock`, so a crash leaves the file behind.
 *
 * A lock is stale if its process is known to be gone, or if its holder has stopped touching it. The second covers
 * holders in another container, and process ids that have been dealt again.
 */

import { randomUUID } from "node:crypto";
import { readFile, readlink, rm, stat, utimes, writeFile } from "node:fs/promises";
import { hostname } from "node:os";
import type { Unlock } from "./store.js";

export const STALE_AFTER = 30;
const TOUCH_EVERY = 5;

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof Error && "code" in error && error.code === code;
}

/** Where a process id means what it means here. */
async function realm(): Promise<string> {
  return `${hostname()}/${await readlink("/proc/self/ns/pid").catch(() => "")}`;
}

function isGone(pid: number): boolean {
  try {
    process.kill(pid, 0); // Signal 0 only asks.
    return false;
  } catch (error) {
    return hasCode(error, "ESRCH");
  }
}

async function removeIfHeldBy(path: string, holder: string): Promise<void> {
  if ((await readFile(path, "utf8").catch(() => undefined)) === holder) await rm(path, { force: true });
}

async function removeIfStale(path: string): Promise<void> {
  try {
    const holder = await readFile(path, "utf8");
    const [holderRealm, pid] = holder.split("\n");
    const isUntouched = Math.abs(Date.now() - (await stat(path)).mtimeMs) > STALE_AFTER * 1000;
    if (isUntouched || (holderRealm === (await realm()) && isGone(Number(pid)))) await removeIfHeldBy(path, holder);
  } catch (error) {
    if (!hasCode(error, "ENOENT")) throw error;
  }
}

async function create(path: string, holder: string): Promise<boolean> {
  try {
    await writeFile(path, holder, { flag: "wx", mode: 0o600 });
    return true;
  } catch (error) {
    if (hasCode(error, "EEXIST")) return false;
    throw error;
  }
}

/** Undefined if another holds it. */
export async function tryLock(path: string): Promise<Unlock | undefined> {
  const holder = [await realm(), process.pid, randomUUID()].join("\n");
  if (!(await create(path, holder))) {
    await removeIfStale(path);
    if (!(await create(path, holder))) return undefined;
  }
  // A touch fails if the file has been removed. The next write then reports any trouble with the folder.
  const touch = () => void utimes(path, new Date(), new Date()).catch(() => undefined);
  const touching = setInterval(touch, TOUCH_EVERY * 1000).unref();
  return async () => {
    clearInterval(touching);
    await removeIfHeldBy(path, holder);
  };
}
