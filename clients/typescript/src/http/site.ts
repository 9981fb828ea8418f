/** Reads the tree of files, from a relay, a cache or a static host. No address in it names a leaf, but a handover's. */

import { attempt, InputError, UnavailableError, VersionError } from "../errors.js";
import { unwrapAll } from "../format/codec/armor.js";
import * as limits from "../format/limits.js";
import { decodeHead, decodeIndex, decodePeriods, type Head } from "../format/listings.js";
import type { Parameters } from "../format/parameters.js";
import type { Run } from "../format/periods.js";
import { generationsNamedBy } from "../format/rotation/links.js";
import { partitionOf } from "../format/tree.js";
import type { Answer } from "./answer.js";
import { NoAnswerError, type HttpClient, type Request } from "./client.js";

/** In a relay's 503 for the head, when it can go on without the bus. */
const HAS_A_CACHE = "its shared cache serves by leaf";

/** Where a key's updates are: the generation and the leaf. */
interface Place {
  readonly parameters: Parameters;
  readonly leaf: number;
}

/** The third answer, beside "it is there" and "it is not": this reader could not find out. */
export class Unknown {
  constructor(readonly reason: string) {}
}

/** The server has no tree, and may serve by leaf. It is a relay of the first release, or one that is cut off. */
export class OnlyByLeaf extends Unknown {}

/** What a server offers at one moment. */
export interface Offer {
  periods(place: Place): Promise<readonly Run[]>;
  /** Unknown while one of its files is missing, as during a copy. */
  chunk(place: Place, period: number): Promise<Uint8Array | Unknown>;
  /** Whether the handovers to this generation can all be read. */
  hasHandovers(next: Parameters): boolean;
  /** Undefined if the leaf has none. */
  forLeaf(kind: "handover" | "farewell", old: Place, next: Parameters): Promise<Uint8Array | Unknown | undefined>;
}

export interface NewestHead {
  readonly head: Head;
  /** It came from a cache or a static site, and not from a relay itself. */
  readonly mayBeOld: boolean;
}

export class Site {
  /** The links and retirements, and what the head said of them when they were fetched. */
  #known: { readonly stamp: string; readonly records: readonly Uint8Array[] } | undefined;
  #hasHadAHead = false;

  constructor(
    readonly http: HttpClient,
    readonly authorityId: string,
  ) {}

  /** The one that caches share. A denial, a login page or a head that has vanished is an error. */
  async head(signal?: AbortSignal): Promise<Head | OnlyByLeaf> {
    const answer = await this.http.request("head.json", { limit: limits.HEAD_SIZE, cache: "no-cache", signal });
    if (answer.status === 503 && answer.text.includes(HAS_A_CACHE)) {
      return new OnlyByLeaf(this.http.refusal(answer).message);
    }
    if (!answer.isMissing) return this.#headIn(answer);
    const reason = `${this.http.url} offers no head.json (it answered ${answer.reason})`;
    if (!answer.isAbsent || this.#hasHadAHead) throw new UnavailableError(reason);
    return new OnlyByLeaf(`${reason}: it is no relay or site, or one of the first release, which knows of no rotation`);
  }

  /** By the relay's own word where it gives that, since a cache may have kept a head from before a rotation. */
  async newestHead({ mayBeASite, signal }: { mayBeASite: boolean; signal?: AbortSignal }): Promise<NewestHead> {
    const request = { limit: limits.HEAD_SIZE, cache: "no-store", signal } as const;
    // No cache has a copy under a path that is new.
    const nonce = Array.from({ length: 16 }, () => Math.floor(Math.random() * 16).toString(16)).join("");
    const live = await this.http.request(`v1/${this.authorityId}/${nonce}/head`, request).catch((error: unknown) => {
      // A browser shows a page no answer at all where another origin's 404 lacks the header that allows it.
      if (mayBeASite && error instanceof NoAnswerError) return undefined;
      throw error;
    });
    if (live && !live.isMissing) return { head: this.#headIn(live), mayBeOld: false };
    const head = await this.head(signal);
    if (head instanceof Unknown) throw new UnavailableError(head.reason);
    return { head, mayBeOld: true };
  }

  /** The links and retirements that the head stands for. It is the same list until the head says otherwise. */
  async lineageRecords(head: Head, signal?: AbortSignal): Promise<readonly Uint8Array[]> {
    const generations = [...head.periods.keys()].sort();
    const stamp = [head.lineage, ...generations].join();
    if (stamp === this.#known?.stamp) return this.#known.records;
    const records = head.lineage > 0 ? await this.#fetchRecords(signal) : [];
    const named = [this.authorityId, ...generationsNamedBy(records)];
    if (records.length < head.lineage || !generations.every((id) => named.includes(id))) {
      throw new UnavailableError(`${this.http.url}/params.pub is older than its head; try again`);
    }
    this.#known = { stamp, records };
    return records;
  }

  /** Nothing is asked for before the head offers it, or the 404 could stick in a cache. */
  tree(head: Head, cache: Request["cache"], signal?: AbortSignal): Offer {
    const get = (path: string, limit: number) => this.#file(path, { limit, cache, signal });
    return {
      periods: ({ parameters }) => Promise.resolve(head.periods.get(parameters.generationId) ?? []),
      chunk: async ({ parameters, leaf }, period) => {
        const folder = `updates/${parameters.generationId}/${period}`;
        const index = await get(`${folder}/${partitionOf(parameters, leaf)}.json`, limits.TEXT_FILE_SIZE);
        if (index instanceof Unknown) return index;
        const firstLeaf = decodeIndex(index).findLast((first) => first <= leaf);
        if (firstLeaf === undefined) return new Unknown("the index lists no chunk for this leaf");
        return get(`${folder}/${firstLeaf}.chunk`, limits.RECORD_SIZE);
      },
      hasHandovers: ({ generationId }) => head.handovers.includes(generationId),
      forLeaf: async (kind, { leaf }, { generationId }) => {
        const request = { limit: limits.BUS_RECORD_SIZE, cache: "no-cache", signal } as const;
        const answer = await this.http.request(`handovers/${generationId}/${leaf}.${kind}`, request);
        if (answer.isAbsent) return undefined;
        // Some hosts answer 403 or a page for a file that they lack. Others do so for one that they keep back.
        return answer.status === 200 && !answer.isMissing
          ? answer.body
          : new Unknown(this.http.refusal(answer).message);
      },
    };
  }

  /** The routes of the first release, which have only the first generation. The server then learns the leaf. */
  async byLeaf({ reason }: OnlyByLeaf, signal?: AbortSignal): Promise<Offer> {
    const base = `v1/${this.authorityId}`;
    const periodsOf = async (leaf: number) => {
      const data = await this.#file(`${base}/periods/${leaf}`, { limit: limits.HEAD_SIZE, cache: "no-store", signal });
      if (data instanceof Unknown) throw new UnavailableError(`${reason}; asked for its periods, ${data.reason}`);
      return this.#decoded("its list of periods", () => decodePeriods(data));
    };
    // Any host can lack a head. Only one that answers as this authority's relay, for leaf 0, is told the true leaf.
    await periodsOf(0);
    return {
      periods: ({ leaf }) => periodsOf(leaf),
      chunk: ({ leaf }, period) =>
        this.#file(`${base}/chunks/${period}/${leaf}`, { limit: limits.RECORD_SIZE, cache: "default", signal }),
      hasHandovers: () => false,
      forLeaf: () => Promise.resolve(new Unknown(reason)),
    };
  }

  /** Unknown if the server has no such file, or keeps it back. */
  async #file(path: string, request: Request): Promise<Uint8Array | Unknown> {
    const answer = await this.http.request(path, request);
    if (answer.isMissing) return new Unknown(`it answered ${answer.reason}`);
    if (answer.status !== 200) throw this.http.refusal(answer);
    return answer.body;
  }

  #headIn(answer: Answer): Head {
    if (answer.status !== 200) throw this.http.refusal(answer);
    const head = this.#decoded("head.json", () => decodeHead(answer.body));
    if (head.authorityId !== this.authorityId) {
      throw new UnavailableError(`${this.http.url} is a relay or a site of another authority`);
    }
    this.#hasHadAHead = true;
    return head;
  }

  async #fetchRecords(signal?: AbortSignal): Promise<Uint8Array[]> {
    const text = await this.#file("params.pub", { limit: limits.TEXT_FILE_SIZE, cache: "no-cache", signal });
    if (text instanceof Unknown) {
      throw new UnavailableError(
        `${this.http.url} has rotated, by its head, but does not give params.pub (${text.reason})`,
      );
    }
    return this.#decoded("params.pub", () => unwrapAll(text, "it"))
      .filter(({ kind }) => ["link", "rival-link", "retirement"].includes(kind))
      .map(({ data }) => data);
  }

  /** Nonsense from a server may be gone at the next try. A newer version will not be. */
  #decoded<T>(what: string, decode: () => T): T {
    const result = attempt(decode);
    if (result instanceof VersionError) throw result;
    if (result instanceof InputError)
      throw new UnavailableError(`${this.http.url} sent ${what}, but ${result.message}`);
    return result;
  }
}
