/** Receives mail into the history, for as long as the key lives. */

import { RevokedError, UnavailableError, type ReceiveOptions, type Store, type Subscriber } from "keytide";
import { messageOf } from "../protocol.js";
import { Attempts, pause } from "./attempts.js";
import { decodeLine } from "./envelope.js";
import type { History } from "./history.js";

const HAS_CAUGHT_UP = "chat/has-caught-up";
/** A new device believes the authors of so much of the past, as one would that had been away for as long. */
const BELIEVED_PAST = "7d";
/** Seconds. */
const TRY_AGAIN_AFTER = 3;

export class Inbox {
  readonly #attempts = new Attempts();

  constructor(
    private readonly store: Store,
    private readonly subscriber: Subscriber,
    private readonly history: History,
    private readonly warn: (text: string) => void,
  ) {}

  reconnect(): void {
    this.#attempts.startOver();
  }

  /** Ends once the key is revoked and has had all its mail. */
  async run(): Promise<void> {
    for (;;) {
      const signal = this.#attempts.begin();
      try {
        await this.#catchUp(signal);
        await this.#receive({ signal });
      } catch (error) {
        if (error instanceof RevokedError) return;
        if (!(error instanceof UnavailableError)) throw error;
        this.warn(messageOf(error));
        await pause(TRY_AGAIN_AFTER, signal);
      }
    }
  }

  async #catchUp(signal: AbortSignal): Promise<void> {
    if ((await this.store.read(HAS_CAUGHT_UP)).size > 0) return;
    await this.#receive({ once: true, maxAge: BELIEVED_PAST, signal });
    if (!signal.aborted) await this.store.write(new Map([[HAS_CAUGHT_UP, ""]]));
  }

  /** A message counts as delivered when the loop comes round. It is stored by then, so a reload loses none. */
  async #receive(options: ReceiveOptions): Promise<void> {
    const status = this.subscriber.status();
    for await (const opened of this.subscriber.receive(options)) await this.history.add(decodeLine(opened, status));
  }
}
