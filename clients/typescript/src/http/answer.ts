/** What came back for a request, and the words that say who sent it. No I/O. */

import { attempt, InputError, printable, quoted } from "../errors.js";
import { nameFromHeader } from "../format/proofs/token.js";

/** Bytes that are read of anything that is not the file that was asked for. */
export const COMPLAINT_SIZE = 1024;
const LONGEST_PAUSE = 3600;

/** A relay never gives these itself. */
const FROM_A_PROXY = [407, 502, 504];
const RELAY_HEADERS = ["Access-Control-Allow-Origin", "X-Content-Type-Options"];

export class Answer {
  readonly status: number;
  readonly #headers: Headers;
  /** Where the redirects led that were followed. */
  readonly #endedAt: URL | undefined;

  constructor(
    /** What was asked for, below the bus's address. */
    private readonly path: string,
    response: Response,
    readonly body: Uint8Array,
  ) {
    this.status = response.status;
    this.#headers = response.headers;
    this.#endedAt = response.redirected ? new URL(response.url) : undefined;
  }

  /** A browser gives the status 0 for a redirect that it was told not to follow. */
  get isARedirect(): boolean {
    return this.status === 0 || [301, 302, 303, 307, 308].includes(this.status);
  }

  get wasRedirected(): boolean {
    return this.#endedAt !== undefined;
  }

  /** A redirect led to another file, such as a login page. Its status says nothing of the one that was asked for. */
  get isOfAnotherFile(): boolean {
    return this.#endedAt !== undefined && !this.#endedAt.pathname.endsWith(withoutQuery(this.path));
  }

  /** The server says plainly that it has no such file. */
  get isAbsent(): boolean {
    return (this.status === 404 || this.status === 410) && !this.isOfAnotherFile;
  }

  /** It may have none. An object store says 403 for a missing file to those who may not list it. */
  get isMissing(): boolean {
    return [204, 403, 404, 410].includes(this.status) || (this.status === 200 && isPage(this.body));
  }

  /** The server's name, if it lacks the headers that a relay sends. A browser hides all three from another origin. */
  get stranger(): string | undefined {
    const isARelays = RELAY_HEADERS.every((name) => this.#headers.has(name));
    return isARelays ? undefined : (this.#headers.get("Server") ?? undefined);
  }

  /** The group whose proof a relay for members asks for. */
  get membersOf(): string | undefined {
    const text = this.status === 401 && !this.isOfAnotherFile ? this.#headers.get("Keytide-Members-Of") : null;
    const group = text === null ? undefined : attempt(() => nameFromHeader(text));
    return group instanceof InputError ? undefined : group;
  }

  /** The start of the body, unless that is a web page. */
  get text(): string {
    return isPage(this.body) ? "" : this.#start.trim();
  }

  /** A date is taken against the server's own, since this machine's clock may be wrong. */
  get retryAfter(): number | undefined {
    const text = this.#headers.get("Retry-After")?.trim() ?? "";
    const serverTime = Date.parse(this.#headers.get("Date") ?? "");
    const seconds = /^\d+$/.test(text) ? Number(text) : (Date.parse(text) - serverTime) / 1000;
    return Number.isNaN(seconds) ? undefined : Math.min(Math.max(seconds, 0), LONGEST_PAUSE);
  }

  /** It goes after "it answered". */
  get reason(): string {
    if (this.isARedirect) {
      const location = this.#headers.get("Location");
      return location === null ? "with a redirect" : `with a redirect to ${shownAddress(location)}`;
    }
    const said = `${this.status}${this.#contents}${this.#origin}`;
    return this.#endedAt ? `with a redirect to ${shownAddress(this.#endedAt.href)}, which answered ${said}` : said;
  }

  get #start(): string {
    return new TextDecoder().decode(this.body.subarray(0, COMPLAINT_SIZE));
  }

  get #contents(): string {
    if (!isPage(this.body)) return this.text && !this.text.includes("\ufffd") ? `: ${printable(this.text)}` : "";
    const title = /<title[^>]*>([^<]+)</i.exec(this.#start)?.[1]?.trim();
    const page = title ? `, with a web page titled ${quoted(title)}` : ", with a web page";
    return this.status === 200 ? `${page}, which may be a login page` : page;
  }

  /** A relay always gives its reason as text. */
  get #origin(): string {
    const name = this.#headers.get("Via") ?? this.#headers.get("Server");
    if (FROM_A_PROXY.includes(this.status)) return name ? `, from the proxy ${quoted(name)}` : ", from a proxy";
    return name && this.text === "" ? `, from the server ${quoted(name)}` : "";
  }
}

/** Some hosts send HTML, with any status and type, for a file that they lack. */
export function isPage(start: Uint8Array): boolean {
  return new TextDecoder().decode(start.subarray(0, 256)).trimStart().startsWith("<");
}

function withoutQuery(address: string): string {
  return address.replace(/[?#].*/s, "");
}

/** Its login and its query may hold secrets. */
function shownAddress(address: string): string {
  return printable(withoutQuery(address).replace(/\/\/[^/]*@/, "//"));
}
