/** Requests to a relay, a cache or a static host. What comes back is bounded, and otherwise unchecked. */

import { base64 } from "@scure/base";
import { explain, InputError, UnavailableError } from "../errors.js";
import { utf8ToBytes } from "../format/codec/bytes.js";
import { abortedWith, sleep, steadySeconds } from "../waiting.js";
import { Answer, COMPLAINT_SIZE, isPage } from "./answer.js";
import { Watchdog } from "./watchdog.js";

/** Seconds that one request may spend on `Retry-After`. */
const PATIENCE = 30;
/** For the relay's token, where a proxy's login takes up `Authorization`. */
const TOKEN_HEADER = "Keytide-Token";
const MEMBER_HEADER = "Keytide-Member";

export interface Request {
  /** The most bytes that the answer may have. */
  readonly limit: number;
  readonly cache: "default" | "no-cache" | "no-store";
  /** Seconds for which the server was asked to hold the answer back. */
  readonly wait?: number;
  /** Makes it a POST. */
  readonly body?: Uint8Array;
  readonly token?: string;
  /** A member's proof of this post. */
  readonly proof?: string;
  readonly signal?: AbortSignal;
}

/** No whole answer came back. */
export class NoAnswerError extends UnavailableError {
  /** Node gives the cause of a failed `fetch`. A browser keeps it from the page. */
  readonly mayBeFromABrowser: boolean;

  constructor(url: string, fault: unknown) {
    const isUnexplained = fault instanceof TypeError && fault.cause === undefined;
    const causes = " (the network is down, or a proxy or a login page answered, which a browser hides)";
    super(`cannot reach ${url}: ${explain(fault)}${isUnexplained ? causes : ""}`);
    this.mayBeFromABrowser = isUnexplained;
  }
}

export function isHttpAddress(address: string): boolean {
  return /^\s*https?:\/\//i.test(address);
}

function parseAddress(address: string | URL): { url: URL; login: string | undefined } {
  try {
    const url = new URL(address);
    if (isHttpAddress(url.href) && !url.search) {
      const login = url.username || url.password ? decodeURIComponent(`${url.username}:${url.password}`) : undefined;
      return { url, login };
    }
  } catch {
    // The error below does not repeat the address, which may hold a password.
  }
  throw new InputError(
    "the bus must be the http:// or https:// address of a relay or a site, with no query; " +
      "for Kafka or a local file, run `keytide relay` in front of it",
  );
}

export class HttpClient {
  /** With no password, and no slash at its end. */
  readonly url: string;
  readonly #login: string | undefined;
  #notBefore = 0;
  /** Seconds by which the date of the last answer was ahead of this machine's clock. 0 if a browser hides it. */
  lead = 0;

  constructor(address: string | URL) {
    const { url, login } = parseAddress(address);
    this.url = url.origin + url.pathname.replace(/\/+$/, "");
    this.#login = login === undefined ? undefined : `Basic ${base64.encode(utf8ToBytes(login))}`;
  }

  get hasALogin(): boolean {
    return this.#login !== undefined;
  }

  /** It waits when the server asks for that, and is then sent again. */
  async request(path: string, request: Request): Promise<Answer> {
    const giveUpAt = steadySeconds() + PATIENCE;
    for (;;) {
      if (this.#notBefore > giveUpAt) throw new UnavailableError(`${this.url} is busy, and asks for a pause`);
      if (this.#notBefore > steadySeconds()) await sleep(this.#notBefore - steadySeconds(), request.signal);
      const answer = await this.#requestOnce(path, request);
      const asksForPause = answer.status === 429 || (answer.status === 503 && answer.retryAfter !== undefined);
      if (!asksForPause) return answer;
      this.#notBefore = steadySeconds() + Math.max(answer.retryAfter ?? 1, 0.2) * (1 + Math.random() / 5);
      // After a 503 a post may have been stored. Its sender must know that, and counts the tries itself.
      if (request.body && answer.status === 503) return answer;
    }
  }

  refusal(answer: Answer): UnavailableError {
    const answered = `${this.url} answered ${answer.reason}`;
    if (answer.status !== 401 || answer.wasRedirected) return new UnavailableError(answered);
    return new UnavailableError(
      this.hasALogin
        ? `${answered}; a proxy there does not accept the login in the address`
        : `${answered}; a proxy there wants a login, which goes in the address, as in https://USER:PASSWORD@HOST`,
    );
  }

  #credentials(token: string | undefined): Record<string, string> {
    if (this.#login === undefined) return token === undefined ? {} : { Authorization: `Bearer ${token}` };
    return token === undefined ? { Authorization: this.#login } : { Authorization: this.#login, [TOKEN_HEADER]: token };
  }

  async #requestOnce(path: string, { limit, cache, wait = 0, body, token, proof, signal }: Request): Promise<Answer> {
    signal?.throwIfAborted();
    const headers = this.#credentials(token);
    if (proof !== undefined) headers[MEMBER_HEADER] = proof;
    const watchdog = new Watchdog(wait, body?.length ?? 0);
    const ending = abortedWith(signal, watchdog.signal);
    try {
      const response = await fetch(`${this.url}/${path}`, {
        method: body ? "POST" : "GET",
        // Node cannot send an array a second time, as a 307 or a 308 asks it to.
        body: body && new Blob([body.slice()]),
        headers,
        cache,
        // `fetch` keeps `Authorization` from another origin, but would pass this header on.
        redirect: TOKEN_HEADER in headers ? "manual" : "follow",
        signal: ending.signal,
      });
      watchdog.heard(0);
      this.lead = (Date.parse(response.headers.get("Date") ?? "") - Date.now()) / 1000 || 0;
      return new Answer(path, response, await this.#readBody(response, limit, watchdog));
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof UnavailableError) throw error;
      throw new NoAnswerError(this.url, watchdog.signal.aborted ? watchdog.signal.reason : error);
    } finally {
      watchdog.stop();
      ending.release();
    }
  }

  async #readBody(response: Response, limit: number, watchdog: Watchdog): Promise<Uint8Array> {
    const reader = response.body?.getReader();
    const blocks: Uint8Array[] = [];
    let size = 0;
    while (reader) {
      const { done, value } = await reader.read();
      if (done) break;
      watchdog.heard(value.length);
      blocks.push(value);
      size += value.length;
      const isComplaint = response.status !== 200 || isPage(blocks[0] ?? value);
      if (size <= (isComplaint ? COMPLAINT_SIZE : limit)) continue;
      await reader.cancel();
      if (isComplaint) break;
      throw new UnavailableError(`${this.url} sent more than the limit of ${limit} bytes`);
    }
    return joined(blocks, size);
  }
}

/** A server can send too many pieces for one call's arguments. */
function joined(blocks: readonly Uint8Array[], size: number): Uint8Array {
  const whole = new Uint8Array(size);
  let position = 0;
  for (const block of blocks) {
    whole.set(block, position);
    position += block.length;
  }
  return whole;
}
