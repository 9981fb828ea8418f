/** Puts a message on the bus through a relay. Every try sends the same bytes, so all copies have one id. */

import {
  ClockError,
  explain,
  InputError,
  quoted,
  RefusedError,
  UnavailableError,
  UnconfirmedError,
} from "../errors.js";
import * as limits from "../format/limits.js";
import type { PreparedMessage } from "../format/mail/prepared.js";
import { clockSeconds, wholeMinute } from "../format/periods.js";
import type { Occasion } from "../format/proofs/name-signer.js";
import { sleep, unlessAborted } from "../waiting.js";
import type { Answer } from "./answer.js";
import { NoAnswerError, type HttpClient } from "./client.js";
import { noMail } from "./mail.js";
import { Membership, proveMember, type Member, type MemberOptions } from "./membership.js";
import { lacksTheRoute, RouteChoice, type Routes } from "./routes.js";

const TRIES = 3;
/** Seconds before the second try. The third waits twice as long. */
const PAUSE = 0.5;
/** Milliseconds by which a record's time may be from an older relay's clock. */
const OLDER_RELAY_TAKES = 300_000;
const ANSWER_SIZE = 64 * limits.KIB;

/** A function is called before each try, so that it can renew the token. */
export type Token = string | (() => string | Promise<string>);

export interface PostOptions extends MemberOptions {
  /** For a relay that was started with `--token-file`. */
  readonly token?: Token;
  readonly signal?: AbortSignal;
}

/** The bus may have the message, and it may not. */
class Lost {
  constructor(readonly reason: string) {}
}

/** A relay for members has turned a post away. */
class OnlyMembers {
  constructor(
    readonly group: string,
    readonly reason: string,
  ) {}
}

export function checkToken(token: unknown): string {
  const text = typeof token === "string" ? token.trim() : "";
  if (!/^[\x20-\x7e]+$/.test(text)) throw new InputError("the token must be one line of ASCII");
  return text;
}

async function currentToken({ token, signal }: PostOptions): Promise<string | undefined> {
  if (token === undefined) return undefined;
  const given = Promise.resolve(typeof token === "function" ? token() : token);
  await unlessAborted(Promise.allSettled([given]), signal);
  return checkToken(await given);
}

export class Posting {
  readonly #path: string;
  readonly #routes = new RouteChoice();
  readonly #membership: Membership;

  constructor(
    private readonly http: HttpClient,
    authorityId: string,
  ) {
    this.#path = `v1/${authorityId}/messages`;
    this.#membership = new Membership(http.url);
  }

  /** Returns once the bus has it. */
  async post(prepared: PreparedMessage, options: PostOptions & Occasion): Promise<void> {
    let lost = await this.#tryOnce(prepared, options);
    for (let tries = 1; lost; tries++) {
      const { reason } = lost;
      if (tries === TRIES) throw new UnconfirmedError(reason, prepared);
      await sleep(tries * PAUSE, options.signal);
      try {
        lost = await this.#tryOnce(prepared, options);
      } catch (error) {
        options.signal?.throwIfAborted();
        // A refusal now says nothing of the earlier try.
        throw new UnconfirmedError(`${reason}, and then ${explain(error)}`, prepared);
      }
    }
  }

  async #tryOnce(prepared: PreparedMessage, options: PostOptions & Occasion): Promise<Lost | undefined> {
    let member = this.#membership.expected(options);
    let outcome = await this.#postAs(member, prepared, options);
    if (outcome instanceof OnlyMembers && outcome.group !== member?.group) {
      member = this.#membership.demanded(outcome.group, options);
      outcome = await this.#postAs(member, prepared, options);
    }
    if (!(outcome instanceof OnlyMembers)) return outcome;
    throw new RefusedError(
      `the relay ${this.http.url} does not take this key as a member of ${quoted(outcome.group)} (it answered ` +
        `${outcome.reason}); the key may be revoked or of another authority, or the relay's clock may be wrong`,
    );
  }

  async #postAs(
    member: Member | undefined,
    prepared: PreparedMessage,
    options: PostOptions & Occasion,
  ): Promise<Lost | OnlyMembers | undefined> {
    const { mailbox, milliseconds, message } = prepared;
    const { signal } = options;
    const token = await currentToken(options);
    const proof = member && (await proveMember(member, prepared, options));
    const request = (routes: Routes) => {
      const now = options.member ? 1000 * wholeMinute(clockSeconds()) : Date.now();
      const times = routes === "current" ? `/at/${milliseconds}/${now}` : `?time=${milliseconds}`;
      const path = `${this.#path}/${mailbox}${times}`;
      return this.http.request(path, { limit: ANSWER_SIZE, cache: "no-store", body: message, token, proof, signal });
    };
    const result = await this.#routes.ask(request).catch(keepNoAnswer);
    if (result instanceof NoAnswerError) {
      if (token !== undefined && result.mayBeFromABrowser) await this.#lookForAnOlderRelay(mailbox, signal);
      return new Lost(result.message);
    }
    const { answer, routes } = result;
    if (answer.status === 201 && answer.text === prepared.id) {
      this.#routes.noteWorking(routes);
      return undefined;
    }
    if (answer.status === 201) return new Lost(`${this.http.refusal(answer).message}, which is not the message's id`);
    if (answer.status >= 500 && answer.status !== 501) return new Lost(this.http.refusal(answer).message);
    if (answer.membersOf !== undefined) return new OnlyMembers(answer.membersOf, answer.reason);
    throw this.#refusal(answer, routes, prepared, token);
  }

  /** A browser asks leave before a post with a token, and hides from the page that the answer to that was 404. */
  async #lookForAnOlderRelay(mailbox: number, signal?: AbortSignal): Promise<void> {
    const request = { limit: ANSWER_SIZE, cache: "no-store", signal } as const;
    const answer = await this.http.request(`${this.#path}/${mailbox}/bounds`, request).catch((error: unknown) => {
      if (error instanceof UnavailableError) return undefined; // The post's own fault is the one to report.
      throw error;
    });
    if (answer && lacksTheRoute(answer)) this.#routes.noteOlderRelay();
  }

  #refusal(answer: Answer, routes: Routes, prepared: PreparedMessage, token: string | undefined): Error {
    const answered = this.http.refusal(answer).message;
    const isTheRelays = [400, 403, 409, 413].includes(answer.status) && !answer.isOfAnotherFile;
    if (answer.isARedirect || (answer.wasRedirected && !isTheRelays)) {
      return new UnavailableError(
        `${answered}; a redirect can turn a post into a GET and drop its token, so give the relay's own address`,
      );
    }
    const refused = `${this.#author(answer)} refuses the message (it answered ${answer.reason})`;
    switch (answer.status) {
      case 400:
      case 413:
        return new InputError(refused);
      case 401:
        return new RefusedError(answer.text.includes("token") ? this.#wantsAToken(routes, token) : answered);
      case 403:
        return new RefusedError(refused);
      case 409:
        if (routes === "older" && Date.now() - prepared.milliseconds > OLDER_RELAY_TAKES) {
          return new RefusedError(
            `the relay ${this.http.url} is of an older release, which takes a message only within 5 minutes of its ` +
              "making; upgrade the relay, or send the message anew",
          );
        }
        return new ClockError(refused);
      case 404:
      case 405:
      case 501:
        return this.#routes.isCurrent ? this.http.refusal(answer) : noMail(this.http, answer);
      default:
        return this.http.refusal(answer);
    }
  }

  /** A relay gives its reason as text. A page, or nothing, comes from something in front of it. */
  #author({ text, stranger }: Answer): string {
    if (text === "") return `a proxy or a host at ${this.http.url}`;
    return stranger ? `the server ${quoted(stranger)} at ${this.http.url}` : `the relay ${this.http.url}`;
  }

  #wantsAToken(routes: Routes, token: string | undefined): string {
    const relay = `the relay ${this.http.url}`;
    if (token === undefined) return `${relay} takes messages only with its token; pass that as \`token\``;
    if (routes === "older" && this.http.hasALogin) {
      return `${relay} is of an older release, which cannot take a token beside a proxy's login; upgrade the relay`;
    }
    return `${relay} does not accept this token; pass the one in its --token-file as \`token\``;
  }
}

function keepNoAnswer(error: unknown): NoAnswerError {
  if (error instanceof NoAnswerError) return error;
  throw error;
}
