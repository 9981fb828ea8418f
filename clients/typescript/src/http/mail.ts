/** The message topic, through a relay. */

import { attempt, ClockError, InputError, RefusedError, UnavailableError, VersionError } from "../errors.js";
import * as limits from "../format/limits.js";
import { decodeMailPage, type MailPage } from "../format/mail-page.js";
import type { Answer, HttpClient } from "./client.js";

/** The server answers, and serves only updates. */
export class NoMailError extends UnavailableError {}

interface Reading {
  readonly wait?: number;
  /** Bytes that are enough. A page has at least one record if there is one. */
  readonly size?: number;
  readonly signal?: AbortSignal;
}

export class RelayMail {
  readonly #path: string;

  constructor(
    readonly http: HttpClient,
    authorityId: string,
  ) {
    this.#path = `v1/${authorityId}/messages`;
  }

  /** The first offset that the mailbox holds. */
  async first(mailbox: number, signal?: AbortSignal): Promise<number> {
    return this.#page(await this.#get(`${mailbox}`, { signal })).first;
  }

  async read(mailbox: number, offset: number, reading: Reading): Promise<MailPage | "not held"> {
    const { wait = 0, size = limits.MIB } = reading;
    const answer = await this.#get(`${mailbox}?offset=${offset}&wait=${wait}&size=${size}`, reading);
    if (answer.status === 416) return "not held";
    const page = this.#page(answer);
    let least = offset;
    for (const record of page.records) {
      if (record.offset < least) throw new UnavailableError(`the relay ${this.http.url} sent mail out of order`);
      least = record.offset + 1;
    }
    return page;
  }

  /** Returns once the bus has it. Only 201 says so: a host that is no relay may answer 200 to anything. */
  async post(
    mailbox: number,
    message: Uint8Array,
    { seconds, token, signal }: { seconds: number; token?: string; signal?: AbortSignal },
  ): Promise<void> {
    const path = `${this.#path}/${mailbox}?time=${Math.floor(seconds * 1000)}`;
    const answer = await this.http.request(path, {
      limit: 64 * limits.KIB,
      cache: "no-store",
      body: message,
      token,
      signal,
    });
    const refused = `the relay ${this.http.url} refuses the message (${answer.reason})`;
    switch (answer.status) {
      case 201:
        return;
      case 400:
      case 413:
        throw new InputError(refused);
      case 401:
        throw new RefusedError(`the relay ${this.http.url} takes messages only with its token; pass that as \`token\``);
      case 403:
        throw new RefusedError(refused);
      case 409:
        throw new ClockError(refused);
      case 200:
      case 404:
      case 405:
      case 501:
        throw this.#hasNoMail(answer);
      default:
        throw this.http.refusal(answer);
    }
  }

  /** With any other cache mode, a browser would make two tabs' long polls wait for each other. */
  #get(path: string, { wait, signal }: Reading): Promise<Answer> {
    return this.http.request(`${this.#path}/${path}`, {
      limit: limits.MAIL_PAGE_SIZE,
      cache: "no-store",
      wait,
      signal,
    });
  }

  #page(answer: Answer): MailPage {
    if (answer.isMissing) throw this.#hasNoMail(answer);
    if (answer.status !== 200) throw this.http.refusal(answer);
    const page = attempt(() => decodeMailPage(answer.body));
    if (page instanceof VersionError) throw page;
    if (page instanceof InputError) {
      throw new UnavailableError(`the relay ${this.http.url} sent no valid page of mail: ${page.message}`);
    }
    return page;
  }

  #hasNoMail(answer: Answer): NoMailError {
    return new NoMailError(
      `${this.http.url} carries no mail of this authority (it answered ${answer.reason}); ` +
        "mail needs a current relay, and a site only serves updates",
    );
  }
}
