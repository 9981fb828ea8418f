/** Opens the key that this browser has for a name, or gets one for a ticket. */

import { describeTicket, openStore, removeStore, Subscriber, TicketError, VersionError, type Store } from "keytide";
import { storedNames } from "../accounts.js";
import { databaseOf, type Room } from "../protocol.js";

/** Seconds. */
const JOIN_WITHIN = 30;
/** A database that lacks this entry has no key, though it may have the start of a join. */
const HAS_JOINED = "chat/has-joined";

export interface Account {
  readonly store: Store;
  readonly subscriber: Subscriber;
  readonly hasUsedTheTicket: boolean;
}

export function nameIn(ticket: string): string {
  let name;
  try {
    name = describeTicket(ticket).name;
  } catch (error) {
    // Or the page would keep it, and try it again at each start.
    throw error instanceof VersionError ? new TicketError("foreign", error.message) : error;
  }
  if (name === undefined)
    throw new TicketError("outside-ticket", "this ticket is not for one person; ask for your own");
  return name;
}

async function holdsAKey(store: Store): Promise<boolean> {
  return (await store.read(HAS_JOINED)).size > 0;
}

export async function signedInNames(room: Room): Promise<string[]> {
  const names = [];
  for (const name of await storedNames(room)) {
    const store = await openStore(databaseOf(room, name));
    if (await holdsAKey(store)) names.push(name);
    store.close();
  }
  return names;
}

/** Undefined if there is neither a key nor a ticket. A ticket is not spent where a live key is held already. */
export async function openAccount(
  room: Room,
  name: string,
  ticket: string | undefined,
  onWarning: (text: string) => void,
): Promise<Account | undefined> {
  const database = databaseOf(room, name);
  const store = await openStore(database);
  const options = { bus: room.relay, onWarning };
  const hasJoined = await holdsAKey(store);
  try {
    if (hasJoined) {
      const subscriber = await Subscriber.open(store, options);
      const isLive = subscriber.status().revokedFrom === undefined;
      if (isLive || ticket === undefined) return { store, subscriber, hasUsedTheTicket: false };
      subscriber.close();
    }
    if (ticket === undefined) return undefined;
    const subscriber = await Subscriber.join(ticket, { ...options, state: store, timeout: JOIN_WITHIN });
    await store.write(new Map([[HAS_JOINED, ""]]));
    return { store, subscriber, hasUsedTheTicket: true };
  } finally {
    if (!hasJoined && (await store.read("")).size === 0) await removeStore(database);
  }
}
