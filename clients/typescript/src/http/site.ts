/** Reads the tree of files, from a relay, a cache or a static host. No address in it names a leaf, but a handover's. */

import { attempt, InputError, UnavailableError, VersionError } from "../errors.js";
import { unwrapAll } from "../format/armor.js";
import * as limits from "../format/limits.js";
import { decodeHead, decodeIndex, decodePeriods, type Head } from "../format/listings.js";
import type { Parameters } from "../format/parameters.js";
import type { Run } from "../format/periods.js";
import { partitionOf } from "../format/tree.js";
import type { HttpClient, Request } from "./client.js";

/** Where a key's updates are: the generation and the leaf. */
interface Place {
  readonly parameters: Parameters;
  readonly leaf: number;
}

/** What a server offers at one moment. */
export interface Offer {
  periods(place: Place): Promise<readonly Run[]>;
  /** Undefined while one of its files is missing, as during a copy. */
  chunk(place: Place, period: number): Promise<Uint8Array | undefined>;
  handover(old: Place, next: Parameters): Promise<Uint8Array | undefined>;
}

export class Site {
  #records: readonly Uint8Array[] = [];

  constructor(
    readonly http: HttpClient,
    readonly authorityId: string,
  ) {}

  /** Undefined where the server has no tree to offer, as a relay of the first release has not. */
  async head(signal?: AbortSignal): Promise<Head | undefined> {
    const data = await this.http.get("head.json", { limit: limits.HEAD_SIZE, cache: "no-cache", signal });
    const head = data && this.#decoded("head.json", () => decodeHead(data));
    if (head && head.authorityId !== this.authorityId) {
      throw new UnavailableError(`${this.http.url} is a relay or a site of another authority`);
    }
    return head;
  }

  /** The links and retirements on offer. It is the same list as last time until the head counts another number. */
  async lineageRecords(head: Head, signal?: AbortSignal): Promise<readonly Uint8Array[]> {
    if (head.lineage === this.#records.length) return this.#records;
    const text = await this.http.get("params.pub", { limit: limits.TEXT_FILE_SIZE, cache: "no-cache", signal });
    const records = this.#decoded("params.pub", () => unwrapAll(text ?? "", "it"))
      .filter(({ kind }) => ["link", "rival-link", "retirement"].includes(kind))
      .map(({ data }) => data);
    if (records.length < head.lineage) {
      throw new UnavailableError(`${this.http.url}/params.pub is older than its head; try again`);
    }
    return (this.#records = records);
  }

  /** Nothing is asked for before the head offers it, or the 404 could stick in a cache. */
  tree(head: Head, cache: Request["cache"], signal?: AbortSignal): Offer {
    const get = (path: string, limit: number) => this.http.get(path, { limit, cache, signal });
    return {
      periods: ({ parameters }) => Promise.resolve(head.periods.get(parameters.generationId) ?? []),
      chunk: async ({ parameters, leaf }, period) => {
        const folder = `updates/${parameters.generationId}/${period}`;
        const index = await get(`${folder}/${partitionOf(parameters, leaf)}.json`, limits.TEXT_FILE_SIZE);
        const firstLeaf = index && decodeIndex(index).findLast((first) => first <= leaf);
        return firstLeaf === undefined ? undefined : get(`${folder}/${firstLeaf}.chunk`, limits.RECORD_SIZE);
      },
      handover: async ({ leaf }, { generationId }) => {
        if (!head.handovers.includes(generationId)) return undefined;
        return get(`handovers/${generationId}/${leaf}.handover`, limits.BUS_RECORD_SIZE);
      },
    };
  }

  /** The routes of the first release. The server then learns the leaf, and knows of no rotation. */
  byLeaf(signal?: AbortSignal): Offer {
    const base = `v1/${this.authorityId}`;
    return {
      periods: async ({ parameters, leaf }) => {
        const request = { limit: limits.HEAD_SIZE, cache: "no-store", signal } as const;
        const data = parameters.generation === 1 && (await this.http.get(`${base}/periods/${leaf}`, request));
        if (data) return this.#decoded("its list of periods", () => decodePeriods(data));
        throw new UnavailableError(
          `${this.http.url} offers no head.json: it is no relay or site of this authority, or too old for rotations`,
        );
      },
      chunk: ({ leaf }, period) =>
        this.http.get(`${base}/chunks/${period}/${leaf}`, { limit: limits.RECORD_SIZE, cache: "default", signal }),
      handover: () => Promise.resolve(undefined),
    };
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
