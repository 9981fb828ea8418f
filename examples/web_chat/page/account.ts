/** One name's keys and messages, in one IndexedDB database beside its subscriber's state. */

import { MemoryStore, openStore, SigningKey, Subscriber, type Data, type Store } from "keytide";
import type { Room } from "./room.js";

const SIGNING_KEY = "chat/signing-key";
const LINES = "chat/line/";

/** A message, as the page keeps it. */
export interface Line {
  readonly id: string;
  readonly text: string;
  readonly signer: string | undefined;
  readonly to: { readonly name: string; readonly isGroup: boolean };
  /** When this page sent or got it, in milliseconds. */
  readonly time: number;
}

function storeOf(room: Room, name: string): Promise<Store> {
  return openStore(`keytide-chat-${room.authority}-${name}`);
}

/** Returns the key's name. Without a signing key, the name keeps the one that it has, or gets a new one. */
export async function addAccount(room: Room, key: Data, signingKey: Data | undefined): Promise<string> {
  const { name, authority } = (await Subscriber.create(key, { bus: room.relay, state: new MemoryStore() })).status();
  if (authority !== room.authority) throw new Error("This key is from another authority than the chat's.");
  const given = signingKey === undefined ? undefined : SigningKey.load(signingKey);
  const store = await storeOf(room, name);
  try {
    const kept = (await store.read(SIGNING_KEY)).get(SIGNING_KEY);
    await store.write(new Map([[SIGNING_KEY, given?.toText() ?? kept ?? SigningKey.generate().toText()]]));
    (await Subscriber.create(key, { bus: room.relay, state: store })).close();
  } finally {
    store.close();
  }
  return name;
}

export class Account {
  private constructor(
    private readonly store: Store,
    readonly subscriber: Subscriber,
    readonly signer: SigningKey,
  ) {}

  static async open(room: Room, name: string, onWarning: (text: string) => void): Promise<Account> {
    const store = await storeOf(room, name);
    const signingKey = (await store.read(SIGNING_KEY)).get(SIGNING_KEY);
    if (signingKey === undefined)
      throw new Error("This browser has no key for that name. Open its link, or load its file.");
    return new Account(
      store,
      await Subscriber.open(store, { bus: room.relay, onWarning }),
      SigningKey.load(signingKey),
    );
  }

  /** The oldest first. */
  async history(): Promise<Line[]> {
    const lines = Array.from((await this.store.read(LINES)).values(), (json) => JSON.parse(json) as Line);
    return lines.sort((a, b) => a.time - b.time);
  }

  remember(line: Line): Promise<void> {
    return this.store.write(new Map([[LINES + line.id, JSON.stringify(line)]]));
  }
}
