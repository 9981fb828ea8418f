/** Reads the message topic through a relay, or the events topic, which has the same routes. */

import { attempt, InputError, UnavailableError, VersionError } from "../errors.js";
import * as limits from "../format/limits.js";
import {
  decodeMailDigest,
  decodeMailPage,
  decodeNews,
  digestOf,
  type MailPage,
  type Question,
  type RecordDigest,
} from "../format/mail/page.js";
import { Deadline } from "../waiting.js";
import type { Answer } from "./answer.js";
import type { HttpClient } from "./client.js";
import { RouteChoice, TRY_AGAIN_AFTER, type Routes } from "./routes.js";

/** The server answers, and serves only updates. */
export class NoMailError extends UnavailableError {}

export function noMail(http: HttpClient, answer: Answer, what = "mail"): NoMailError {
  return new NoMailError(
    `${http.url} gives no access to this authority's ${what} (it answered ${answer.reason}); ` +
      `${what} needs a current relay, and a site only serves updates`,
  );
}

interface Reading {
  readonly wait?: number;
  /** Bytes that are enough. A page has at least one record if there is one. */
  readonly size?: number;
  readonly signal?: AbortSignal;
}

/** For a page that does not name its question. A true gap in the offsets begins with an empty record. */
function skipsMail({ records: [first] }: MailPage, { offset }: Question): boolean {
  return first !== undefined && offset !== undefined && first.message.length > 0 && first.offset > offset;
}

export class RelayMail {
  readonly #path: string;
  readonly #routes = new RouteChoice();
  #lacksNewsUntil = new Deadline(0);

  constructor(
    readonly http: HttpClient,
    authorityId: string,
    private readonly topic: "messages" | "events" = "messages",
  ) {
    this.#path = `v1/${authorityId}/${topic}`;
  }

  /** The offsets that the mailbox holds. */
  async bounds(mailbox: number, signal?: AbortSignal): Promise<Pick<MailPage, "first" | "end">> {
    const { answer, routes } = await this.#get({ current: `${mailbox}/bounds`, older: `${mailbox}` }, { signal });
    return this.#page(answer, routes, { mailbox, offset: undefined });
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

  /** False for a while after the relay has shown that it lacks the route for `news`. */
  get mayHaveNews(): boolean {
    return !this.#routes.seemsOlder && this.#lacksNewsUntil.hasPassed;
  }

  /** The mailboxes that have something at their offsets, as soon as one has. None, once the wait is over. */
  async news(
    offsets: ReadonlyMap<number, number>,
    { wait = 0, signal }: Reading,
  ): Promise<readonly number[] | "no such route"> {
    const places = Array.from(offsets, (place) => place.join("-")).join();
    const request = { limit: limits.KIB, cache: "no-store", wait, signal } as const;
    const answer = await this.http.request(`${this.#path}/any/${places}/${wait}`, request);
    // A proxy may pass on only the paths that it knows. Asking each mailbox by itself gives up no check.
    if (answer.isMissing || answer.status === 400 || answer.status === 405) {
      this.#lacksNewsUntil = new Deadline(TRY_AGAIN_AFTER);
      return "no such route";
    }
    const news = this.#decoded(answer, decodeNews, "news");
    if (news.places !== places) throw this.#answersAnother();
    return news.mailboxes;
  }

  /** Of the first record from `offset` on. Undefined if there is none, or the offset is not held. */
  async digestAt(mailbox: number, offset: number, signal: AbortSignal): Promise<RecordDigest | undefined> {
    const request = { limit: limits.MAIL_PAGE_SIZE, cache: "no-store", signal } as const;
    const path = `${this.#path}/${mailbox}/digest/${offset}`;
    const answer = this.#routes.seemsOlder ? undefined : await this.http.request(path, request);
    if (answer && !answer.isMissing) {
      const { question, record } = this.#decoded(answer, decodeMailDigest, "digest");
      this.#checkQuestion(question, { mailbox, offset });
      this.#routes.noteWorking("current");
      return record;
    }
    // An older relay can only send the record itself.
    const page = await this.read(mailbox, offset, { size: 1, signal });
    const record = page === "not held" ? undefined : page.records[0];
    return record && digestOf(record);
  }

  /** With any other cache mode, a browser would make two tabs' long polls wait for each other. */
  #get(paths: Record<Routes, string>, { wait, signal }: Reading): Promise<{ answer: Answer; routes: Routes }> {
    const request = { limit: limits.MAIL_PAGE_SIZE, cache: "no-store", wait, signal } as const;
    return this.#routes.ask((routes) => this.http.request(`${this.#path}/${paths[routes]}`, request));
  }

  #page(answer: Answer, routes: Routes, asked: Question): MailPage {
    if (answer.isMissing && !answer.isOfAnotherFile && !this.#routes.isCurrent) {
      throw noMail(this.http, answer, this.topic === "events" ? "news of revocations" : "mail");
    }
    const page = this.#decoded(answer, decodeMailPage, "page");
    // The older routes' pages do not say what they answer.
    if (routes === "current" || page.question) this.#checkQuestion(page.question, asked);
    else if (skipsMail(page, asked)) throw this.#answersAnother();
    this.#routes.noteWorking(routes);
    return page;
  }

  #decoded<T extends object>(answer: Answer, decode: (data: Uint8Array) => T, what: string): T {
    if (answer.status !== 200 || answer.isMissing) throw this.http.refusal(answer);
    const decoded = attempt(() => decode(answer.body));
    if (decoded instanceof VersionError) throw decoded;
    if (decoded instanceof InputError) {
      throw new UnavailableError(`${this.http.url} sent no valid ${what} of mail: ${decoded.message}`);
    }
    return decoded;
  }

  #checkQuestion(answered: Question | undefined, asked: Question): void {
    if (answered?.mailbox !== asked.mailbox || answered.offset !== asked.offset) throw this.#answersAnother();
  }

  #answersAnother(): UnavailableError {
    this.#routes.tryCurrentAgain(); // The relay may have the routes that no cache confuses, after all.
    return new UnavailableError(
      `a cache in front of ${this.http.url} sent the answer to another request for mail; ` +
        "it must key on the whole path, or keep nothing below /v1/",
    );
  }
}
