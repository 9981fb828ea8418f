/** The accounts of this chat that the browser has. There is meant to be one, but the databases have the last word. */

import { removeStore } from "keytide";
import { databaseOf, type Room } from "./protocol.js";

/** Also those whose join was cut off. */
export async function storedNames(room: Room): Promise<string[]> {
  const prefix = databaseOf(room, "");
  const databases = (await indexedDB.databases()).map(({ name }) => name ?? "");
  return databases.filter((name) => name.startsWith(prefix)).map((name) => name.slice(prefix.length));
}

/** The lock of the one tab that runs for that name. */
export function turnOf(room: Room, name: string): string {
  return `tab of ${databaseOf(room, name)}`;
}

/** A tab that runs for one of them has its key in memory. It loses its turn, and so reloads, and finds no key. */
export async function eraseOthers(room: Room, ownName: string): Promise<void> {
  for (const name of await storedNames(room)) {
    if (name === ownName) continue;
    await navigator.locks.request(turnOf(room, name), { steal: true }, () => removeStore(databaseOf(room, name)));
  }
}
