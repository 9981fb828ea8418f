/** Requests to a relay, a cache or a static host. What comes back is bounded, and otherwise unchecked. */

import { base64 } from "@scure/base";
import { explain, InputError, printable, UnavailableError } from "../errors.js";
import { utf8ToBytes } from "../format/bytes.js";
import { sleep, steadySeconds } from "../waiting.js";

const TIMEOUT = 10;
/** Bytes a second that the slowest link is taken to carry. */
const SLOWEST = 20_000;
/** Seconds that one request may spend on `Retry-After`. */
const PATIENCE = 30;
const LONGEST_PAUSE = 3600;
const ERROR_SIZE = 1024;

export interface Request {
  /** The most bytes that the answer may have. */
  readonly limit: number;
  readonly cache: "default" | "no-cache" | "no-store";
  /** Seconds for which the server was asked to hold the answer back. */
  readonly wait?: number;
  /** Makes it a POST. */
  readonly body?: Uint8Array;
  readonly token?: string;
  readonly signal?: AbortSignal;
}

/** Nothing came back at all. */
export class NoAnswerError extends UnavailableError {}

export class Answer {
  constructor(
    readonly status: number,
    readonly body: Uint8Array,
    readonly retryAfter: number | undefined,
  ) {}

  /** The server says plainly that it has no such file. */
  get isAbsent(): boolean {
    return this.status === 404 || this.status === 410;
  }

  /** It may have none. An object store says 403 for a missing file to those who may not list it. */
  get isMissing(): boolean {
    return [204, 403, 404, 410].includes(this.status) || (this.status === 200 && isPage(this.body));
  }

  get reason(): string {
    if (isPage(this.body)) return `${this.status}, with a web page`;
    const said = printable(new TextDecoder().decode(this.body.subarray(0, ERROR_SIZE)).trim());
    return said ? `${this.status}: ${said}` : `${this.status}`;
  }
}

/** Some hosts send HTML, with any status and type, for a file that they lack. */
function isPage(start: Uint8Array): boolean {
  return new TextDecoder().decode(start.subarray(0, 256)).trimStart().startsWith("<");
}

/** A date is taken against the server's own, since this machine's clock may be wrong. */
function retryAfter(headers: Headers): number | undefined {
  const text = headers.get("Retry-After")?.trim() ?? "";
  const seconds = /^\d+$/.test(text) ? Number(text) : (Date.parse(text) - Date.parse(headers.get("Date") ?? "")) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.min(Math.max(seconds, 0), LONGEST_PAUSE);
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

  constructor(address: string | URL) {
    const { url, login } = parseAddress(address);
    this.url = url.origin + url.pathname.replace(/\/+$/, "");
    this.#login = login === undefined ? undefined : `Basic ${base64.encode(utf8ToBytes(login))}`;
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
    }
  }

  /** Undefined if the server has no such file. */
  async get(path: string, request: Request): Promise<Uint8Array | undefined> {
    const answer = await this.request(path, request);
    if (answer.isMissing) return undefined;
    if (answer.status !== 200) throw this.refusal(answer);
    return answer.body;
  }

  refusal(answer: Answer): UnavailableError {
    return new UnavailableError(`${this.url} answered ${answer.reason}`);
  }

  async #requestOnce(path: string, { limit, cache, wait = 0, body, token, signal }: Request): Promise<Answer> {
    signal?.throwIfAborted();
    const authorization = token === undefined ? this.#login : `Bearer ${token}`;
    const ending = new AbortController();
    const end = () => {
      ending.abort(new Error("it did not answer in time"));
    };
    let timer = setTimeout(end, (TIMEOUT + wait + (body?.length ?? 0) / SLOWEST) * 1000);
    signal?.addEventListener("abort", end);
    try {
      const response = await fetch(`${this.url}/${path}`, {
        method: body ? "POST" : "GET",
        body: body?.slice(),
        headers: authorization === undefined ? {} : { Authorization: authorization },
        cache,
        signal: ending.signal,
      });
      clearTimeout(timer);
      timer = setTimeout(end, (TIMEOUT + limit / SLOWEST) * 1000);
      return new Answer(response.status, await this.#readBody(response, limit), retryAfter(response.headers));
    } catch (error) {
      signal?.throwIfAborted();
      if (error instanceof UnavailableError) throw error;
      throw new NoAnswerError(`cannot reach ${this.url}: ${explain(error)}`);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
    }
  }

  async #readBody(response: Response, limit: number): Promise<Uint8Array> {
    const reader = response.body?.getReader();
    const blocks: Uint8Array[] = [];
    let size = 0;
    while (reader) {
      const { done, value } = await reader.read();
      if (done) break;
      blocks.push(value);
      size += value.length;
      const isComplaint = response.status !== 200 || isPage(blocks[0] ?? value);
      if (size <= (isComplaint ? ERROR_SIZE : limit)) continue;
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
