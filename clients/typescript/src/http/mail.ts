/** Reads the message topic, through a relay. */

import { attempt, InputError, UnavailableError, VersionError } from "../errors.js";
import * as limits from "../format/limits.js";
import { decodeMailPage, type MailPage, type Question } from "../format/mail-page.js";
import type { Answer } from "./answer.js";
import type { HttpClient } from "./client.js";
import { RouteChoice, type Routes } from "./routes.js";

/** The server answers, and serves only updates. */
export class NoMailError extends UnavailableError {}

export function noMail(http: HttpClient, answer: Answer): NoMailError {
  return new NoMailError(
    `${http.url} gives no access to this authority's mail (it answered ${answer.reason}); ` +
      "mail needs a current relay, and a site only serves updates",
  );
}

interface Reading {
  readonly wait?: number;
  /** Bytes that are enough. A page has at least one record if there is one. */
  readonly size?: number;
  readonly signal?: AbortSignal;
}

export class RelayMail {
  readonly #path: string;
  readonly #routes = new RouteChoice();

  constructor(
    readonly http: HttpClient,
    authorityId: string,
  ) {
    this.#path = `v1/${authorityId}/messages`;
  }

  /** The first offset that the mailbox holds. */
  async first(mailbox: number, signal?: AbortSignal): Promise<number> {
    const { answer, routes } = await this.#get({ current: `${mailbox}/bounds`, older: `${mailbox}` }, { signal });
    return this.#page(answer, routes, { mailbox, offset: undefined }).first;
  }

  async read(mailbox: number, offset: number, reading: Reading): Promise<MailPage | "not held"> {
    const { wait = 0, size = limits.MIB } = reading;
    const paths = {
      current: `${mailbox}/from/${offset}/${size}/${wait}`,
      older: `${mailbox}?offset=${offset}&wait=${wait}&size=${size}`,
    };
    const { answer, routes } = await this.#get(paths, reading);
    if (answer.status === 416) return "not held";
    const page = this.#page(answer, routes, { mailbox, offset });
    let least = offset;
    for (const record of page.records) {
      if (record.offset < least) throw new UnavailableError(`the relay ${this.http.url} sent mail out of order`);
      least = record.offset + 1;
    }
    return page;
  }

  /** With any other cache mode, a browser would make two tabs' long polls wait for each other. */
  #get(paths: Record<Routes, string>, { wait, signal }: Reading): Promise<{ answer: Answer; routes: Routes }> {
    const request = { limit: limits.MAIL_PAGE_SIZE, cache: "no-store", wait, signal } as const;
    return this.#routes.ask((routes) => this.http.request(`${this.#path}/${paths[routes]}`, request));
  }

  #page(answer: Answer, routes: Routes, asked: Question): MailPage {
    if (answer.isMissing && !answer.isOfAnotherFile) throw noMail(this.http, answer);
    if (answer.status !== 200 || answer.isMissing) throw this.http.refusal(answer);
    const page = attempt(() => decodeMailPage(answer.body));
    if (page instanceof VersionError) throw page;
    if (page instanceof InputError) {
      throw new UnavailableError(`${this.http.url} sent no valid page of mail: ${page.message}`);
    }
    const { question } = page;
    // The older routes' pages do not say what they answer.
    if (routes === "older" && !question) return page;
    if (question?.mailbox !== asked.mailbox || question.offset !== asked.offset) {
      throw new UnavailableError(
        `a cache in front of ${this.http.url} sent the page of mail for another request; ` +
          "it must key on the whole path, or keep nothing below /v1/",
      );
    }
    return page;
  }
}
