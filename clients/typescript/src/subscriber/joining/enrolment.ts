/** One device's exchange with the authority, through a relay that is believed in nothing. */

import { randomBytes } from "@noble/hashes/utils.js";
import { attempt, InputError, TicketError, UnavailableError, VersionError, type Warn } from "../../errors.js";
import { recipientOf } from "../../format/age/files.js";
import { unwrapAll, type Block } from "../../format/codec/armor.js";
import { makeCommand, NONCE_SIZE, type Order } from "../../format/commands/order.js";
import { verifyReceipt } from "../../format/commands/receipt.js";
import { openKeyFile, type KeyFile } from "../../format/key-file.js";
import * as limits from "../../format/limits.js";
import { Lineage } from "../../format/rotation/lineage.js";
import type { HttpClient } from "../../http/client.js";
import { RelayCommands } from "../../http/commands.js";
import { abortedWith, Deadline, sleep } from "../../waiting.js";
import { backoff } from "../updates/polling.js";
import { errorFor } from "./refusals.js";
import { addresseeIn, checkKeyFile, findGeneration, follow, lineageRecords, type Applicant } from "./rules.js";

/** Seconds after which the command is posted again. */
const RECEIPT_WAIT = 20;

interface EnrolmentParts {
  readonly http: HttpClient;
  readonly applicant: Applicant;
  readonly trust: string | undefined;
  /** In seconds, for all of it. */
  readonly timeout: number;
  readonly signal: AbortSignal | undefined;
  readonly warn: Warn;
}

export class Enrolment {
  readonly #deadline: Deadline;
  #lineage: Lineage | undefined;

  constructor(private readonly parts: EnrolmentParts) {
    this.#deadline = new Deadline(parts.timeout);
  }

  /** The id of the ticket's authority. It sends nothing of the ticket. */
  async findAuthority(): Promise<string> {
    const lineage = this.#lineage ?? (await this.#persisting((signal) => this.#learnLinks(signal)));
    return lineage.base.authorityId;
  }

  /** The same ticket, name and age key get the same key again. */
  async fetchKey(ageKey: string): Promise<KeyFile> {
    const { applicant, warn } = this.parts;
    const { ticket, name, device } = applicant;
    const order = { key: ticket.key, nonce: randomBytes(NONCE_SIZE), name, device, wrapTo: await recipientOf(ageKey) };
    const wrappedKey = await this.#persisting(async (signal, isRepeated) => {
      // A rotation may be why the last try came to nothing.
      const lineage = isRepeated || !this.#lineage ? await this.#learnLinks(signal) : this.#lineage;
      return this.#ask(order, lineage, signal);
    });
    const keyFile = await openKeyFile(wrappedKey, ageKey, warn);
    checkKeyFile(keyFile, applicant);
    return keyFile;
  }

  async #fetchParameters(signal: AbortSignal): Promise<Block[]> {
    const { http } = this.parts;
    const answer = await http.request("params.pub", { limit: limits.TEXT_FILE_SIZE, cache: "no-cache", signal });
    if (answer.status !== 200 || answer.isMissing) throw http.refusal(answer);
    const blocks = attempt(() => unwrapAll(answer.body, `params.pub at ${http.url}`));
    if (blocks instanceof InputError) throw new UnavailableError(blocks.message);
    return blocks;
  }

  async #learnLinks(signal: AbortSignal): Promise<Lineage> {
    const { http, applicant, trust, warn } = this.parts;
    const blocks = await this.#fetchParameters(signal);
    const base = this.#lineage?.base ?? findGeneration(applicant.ticket, blocks);
    if (!base) {
      throw new TicketError(
        "foreign",
        `the ticket is of another authority than the one that ${http.url} serves; use a relay of the ticket's own`,
      );
    }
    return (this.#lineage = follow(this.#lineage ?? new Lineage(base), lineageRecords(blocks), trust, warn));
  }

  /** Gives the wrapped key. */
  async #ask(order: Order, lineage: Lineage, signal: AbortSignal): Promise<Uint8Array> {
    const { http, applicant } = this.parts;
    const commands = new RelayCommands(http, lineage.base.authorityId);
    const command = await makeCommand(order, addresseeIn(lineage));
    await commands.post(command, signal);
    const record = await commands.receipt(command, RECEIPT_WAIT, signal);
    if (!record) throw new UnavailableError("the authority has not answered; its worker may not be running");
    const receipt = attempt(() => verifyReceipt(record, lineage, command.id));
    if (receipt instanceof VersionError) throw receipt;
    if (receipt instanceof InputError) {
      throw new UnavailableError(`${http.url} sent a receipt that is not believed: ${receipt.message}`);
    }
    if ("refusal" in receipt) throw errorFor(receipt.refusal, applicant);
    return receipt.wrappedKey;
  }

  /** Tries again after each fault that may pass, until the time is up. */
  async #persisting<T>(work: (signal: AbortSignal, isRepeated: boolean) => Promise<T>): Promise<T> {
    const { signal, release } = abortedWith(this.parts.signal);
    void this.#deadline.wait(signal).then(release);
    let fault = "no answer has come; the authority's worker may not be running";
    try {
      for (let failures = 0; !signal.aborted; failures++) {
        try {
          return await work(signal, failures > 0);
        } catch (error) {
          if (error === signal.reason) break;
          if (!(error instanceof UnavailableError)) throw error;
          fault = error.message;
          this.parts.warn(`${fault}; trying again`);
          await sleep(backoff(failures + 1), signal);
        }
      }
    } finally {
      release();
    }
    this.parts.signal?.throwIfAborted();
    throw new UnavailableError(
      `not joined within ${this.parts.timeout} s: ${fault}. Join again with the same ticket and state, which loses nothing`,
    );
  }
}
