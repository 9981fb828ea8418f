/** Sends the lines that are written here, in order. A line is stored first, so it outlasts a reload and an outage. */

import { InputError, PreparedMessage, RevokedError, type Sender, type Signer, type Subscriber } from "keytide";
import { EVERYONE, messageOf, type Line, type Room } from "../protocol.js";
import { Attempts, pause } from "./attempts.js";
import { encodeLine } from "./envelope.js";
import type { History } from "./history.js";

/** Seconds. */
const LONGEST_PAUSE = 15;
/** Seconds, or one period if that is less. Receivers would take the proof in an older message for a late one. */
const FRESH_FOR = 60;

function toBase64(prepared: PreparedMessage): string {
  return btoa(Array.from(prepared.toBytes(), (byte) => String.fromCharCode(byte)).join(""));
}

function fromBase64(text: string): PreparedMessage {
  return PreparedMessage.fromBytes(Uint8Array.from(atob(text), (char) => char.charCodeAt(0)));
}

export class Outbox {
  /** Why the oldest line has not gone out. */
  fault: string | undefined;
  readonly #signer: Signer;
  readonly #attempts = new Attempts();
  #isSending = false;

  constructor(
    private readonly room: Room,
    private readonly sender: Sender,
    private readonly subscriber: Subscriber,
    private readonly history: History,
  ) {
    this.#signer = subscriber.signer();
  }

  async add(conversation: string, text: string): Promise<void> {
    const author = this.subscriber.status().name;
    // Mail to a name reaches all its devices, so a second copy shows a private line on the author's others.
    const copies = conversation === EVERYONE ? [EVERYONE] : [...new Set([conversation, author])];
    const time = this.history.nextTime(conversation);
    await this.history.add({ id: crypto.randomUUID(), conversation, author, text, time, unsent: { copies } });
    void this.sendAll();
  }

  reconnect(): void {
    this.#attempts.startOver();
  }

  /** Ends when nothing is left, or the key is revoked. */
  async sendAll(): Promise<void> {
    if (this.#isSending) return;
    this.#isSending = true;
    let failures = 0;
    for (let line = this.history.oldestUnsent(); line; line = this.history.oldestUnsent()) {
      const signal = this.#attempts.begin();
      try {
        await this.#sendNextCopy(line, signal);
        [failures, this.fault] = [0, undefined];
      } catch (error) {
        if (error instanceof RevokedError) break;
        if (!signal.aborted) this.fault = messageOf(error);
        await pause(Math.min(2 ** failures++, LONGEST_PAUSE), signal);
      }
    }
    this.fault = undefined;
    this.#isSending = false;
  }

  async #sendNextCopy(line: Line, signal: AbortSignal): Promise<void> {
    const { copies = [], prepared: stored } = line.unsent ?? {};
    const [conversation = EVERYONE, ...others] = copies;
    const prepared = this.#ifFresh(stored) ?? (await this.#prepare(line, conversation, signal));
    // If the relay's answer is lost, the same bytes go again, and receivers deliver them once.
    await this.history.noteProgress(line, { copies, prepared: toBase64(prepared) });
    try {
      await this.sender.post(this.room.relay, prepared, { member: this.#signer, memberOf: this.room.group, signal });
    } catch (error) {
      // Those bytes can never be posted, as after a theft, so the next try makes others.
      if (error instanceof InputError) await this.history.noteProgress(line, { copies });
      throw error;
    }
    await this.history.noteProgress(line, others.length > 0 ? { copies: others } : undefined);
  }

  #ifFresh(stored: string | undefined): PreparedMessage | undefined {
    const prepared = stored === undefined ? undefined : fromBase64(stored);
    const freshFor = Math.min(FRESH_FOR, this.subscriber.status().periodLength);
    return prepared && Date.now() - prepared.milliseconds < freshFor * 1000 ? prepared : undefined;
  }

  #prepare(line: Line, conversation: string, signal: AbortSignal): Promise<PreparedMessage> {
    const recipient = conversation === EVERYONE ? { group: this.room.group } : { to: conversation };
    return this.sender.prepare(this.room.relay, encodeLine(line), { ...recipient, signer: this.#signer, signal });
  }
}
