/** Takes a ticket's command to the authority through a relay, and fetches the receipt. */

import { RefusedError } from "../errors.js";
import type { Command } from "../format/commands/order.js";
import * as limits from "../format/limits.js";
import type { HttpClient } from "./client.js";

const TICKETS_LANE = 1;

export class RelayCommands {
  constructor(
    private readonly http: HttpClient,
    private readonly authorityId: string,
  ) {}

  /** Returns once the bus has it. */
  async post({ record }: Command, signal: AbortSignal): Promise<void> {
    const request = { limit: limits.KIB, cache: "no-store", body: record, signal } as const;
    const answer = await this.http.request(`v1/${this.authorityId}/commands/${TICKETS_LANE}`, request);
    if (answer.status === 202) return;
    const refusal = this.http.refusal(answer);
    if ([403, 404, 405, 501].includes(answer.status) && !answer.isOfAnotherFile) {
      throw new RefusedError(`${refusal.message}; joining needs a current relay that has --accept-commands`);
    }
    throw refusal;
  }

  /** Unchecked. Undefined if none has come within so many seconds. */
  async receipt({ id }: Command, wait: number, signal: AbortSignal): Promise<Uint8Array | undefined> {
    const request = { limit: limits.BUS_RECORD_SIZE, cache: "no-store", wait, signal } as const;
    const answer = await this.http.request(`v1/${this.authorityId}/receipts/${id}/${wait}`, request);
    if (answer.status === 204) return undefined;
    if (answer.status !== 200 || answer.isMissing) throw this.http.refusal(answer);
    return answer.body;
  }
}
