/**
 * An authority's generations as a reader knows them, and the rules for learning of more. No I/O.
 *
 * 1. A reader goes from one generation to the next only, by a link that both have signed, and the root if one is pinned.
 * 2. It never goes back: a link that it has followed stays, whatever is withheld later.
 * 3. Two valid links from one generation raise an alarm. Nothing is sent, and no further link is followed, until the
 *    user trusts one. That alone can undo a step.
 * 4. A period belongs to the newest generation that has begun by then. A stolen one is never encrypted to.
 */

import { attempt, InputError, quoted, type Warn } from "../errors.js";
import { wrap, type Block } from "./armor.js";
import { bytesToHex, hexToBytes } from "./bytes.js";
import { pasted } from "./encodings.js";
import { Link, verifyRetirement, type Retirement } from "./links.js";
import { Parameters } from "./parameters.js";
import { decodeSmallRecord, encodeSmallRecord, kindOf } from "./record.js";

const MOST_RIVALS = 8;

export interface Generation {
  readonly parameters: Parameters;
  readonly firstPeriod: number;
  /** Infinity while it is open. */
  readonly retiredFrom: number;
  readonly erased: boolean;
  readonly stolen: boolean;
}

export function hasUpdatesFor({ firstPeriod, retiredFrom }: Generation, period: number): boolean {
  return firstPeriod <= period && period < retiredFrom;
}

export class Lineage {
  /** The oldest first. */
  readonly generations: readonly Generation[];
  readonly newest: Generation;

  constructor(
    /** For what all generations share, too: the id, the schedule and the partitions. */
    readonly base: Parameters,
    readonly links: readonly Link[] = [],
    /** Valid links that are not followed, since another leads from the same generation. */
    readonly rivals: readonly Link[] = [],
    readonly retirements: readonly Retirement[] = [],
    /** The fingerprints that the user has chosen. They never come from a server. */
    readonly trusted: readonly string[] = [],
  ) {
    this.newest = this.#generation(base, base.firstPeriod);
    const generations = [this.newest];
    for (const link of links) {
      this.newest = this.#generation(link.parameters, link.firstPeriod);
      generations.push(this.newest);
    }
    this.generations = generations;
  }

  /** A file is the user's own, so a link in it that does not hold is damage. */
  static fromBlocks(blocks: readonly [Block, ...Block[]], warn: Warn): Lineage {
    const allOf = (kind: string) => blocks.filter((block) => block.kind === kind).map((block) => block.data);
    const records = allOf("parameters");
    // With none, reading the first block says what the file is instead.
    const listed = (records.length > 0 ? records : [blocks[0].data]).map((record) => new Parameters(record));
    const base = listed.reduce((a, b) => (b.generation < a.generation ? b : a));
    const links: Link[] = [];
    for (const record of allOf("link")) {
      const link = new Link(record);
      link.check(links.at(-1)?.parameters ?? base);
      links.push(link);
    }
    const trusted = allOf("trust").map((record) => bytesToHex(decodeSmallRecord("trust", record)));
    const lineage = new Lineage(base, links, [], [], trusted);
    if (!listed.every((parameters) => lineage.generationOf(parameters))) {
      throw new InputError("the file holds parameters that none of its links leads to");
    }
    return lineage.extended([...allOf("rival-link"), ...allOf("retirement")], warn);
  }

  /** As in `params.pub`. The first release reads only the first block, and must not go on with a retired generation. */
  toText(): string {
    const oldestOpen = this.generations.find((each) => each.retiredFrom === Infinity) ?? this.newest;
    const blocks: Block[] = [
      ...Array.from(new Set([oldestOpen.parameters, this.base]), ({ record }) => ({
        kind: "parameters",
        data: record,
      })),
      ...this.links.map(({ record }) => ({ kind: "link", data: record })),
      ...this.rivals.map(({ record }) => ({ kind: "rival-link", data: record })),
      ...this.retirements.map(({ record }) => ({ kind: "retirement", data: record })),
      ...this.trusted.map((each) => ({ kind: "trust", data: encodeSmallRecord("trust", hexToBytes(each)) })),
    ];
    return blocks.map(wrap).join("");
  }

  get records(): Uint8Array[] {
    return [...this.links, ...this.rivals, ...this.retirements].map(({ record }) => record);
  }

  get alarm(): string | undefined {
    const [fork] = this.rivals;
    if (!fork) return undefined;
    const offered = [...this.links, ...this.rivals].filter((link) => link.previous === fork.previous);
    return (
      `alarm: more than one link leads from generation ${fork.parameters.generation - 1}, so its master key may be ` +
      `stolen. They lead to ${offered.map((link) => link.parameters.fingerprint).join(" and ")}. ` +
      "Ask the authority's operator which is right, and pass it to `trust`"
    );
  }

  generationOf({ fingerprint }: Parameters): Generation | undefined {
    return this.generations.find((each) => each.parameters.fingerprint === fingerprint);
  }

  generationFor(period: number): Generation {
    return this.generations.reduce((chosen, each) => (each.firstPeriod <= period ? each : chosen));
  }

  /** With all that counts among links and retirements from anywhere. */
  extended(records: readonly Uint8Array[], warn: Warn): Lineage {
    const pool = [...this.links, ...this.rivals];
    const retirements = this.retirements.map(({ record }) => record);
    for (const record of records) {
      if (kindOf(record) === "retirement") {
        retirements.push(record);
        continue;
      }
      const link = attempt(() => new Link(record));
      if (link instanceof InputError) warn(`skipped a link: ${link.message}`);
      else pool.push(link);
    }
    const { links, rivals } = this.#follow(pool, warn);
    const signers = [this.base, ...links.map((link) => link.parameters)];
    return new Lineage(this.base, links, rivals, genuineRetirements(retirements, signers, warn), this.trusted);
  }

  /** Settles an alarm. The choice takes the place of any earlier one for the same step. */
  trusting(fingerprint: string, warn: Warn): Lineage {
    const wanted = pasted(fingerprint).replaceAll(":", "").toLowerCase();
    if (!/^[0-9a-f]{32,64}$/.test(wanted)) {
      throw new InputError(`${quoted(fingerprint)} is not a fingerprint; give at least its first 32 hex digits`);
    }
    const seen = [...this.links, ...this.rivals];
    const chosen = seen.find((link) => link.parameters.fingerprint.startsWith(wanted));
    if (!chosen) throw new InputError(`no valid link that has been seen leads to ${wanted}`);
    const sameStep = seen
      .filter((link) => link.previous === chosen.previous)
      .map((link) => link.parameters.fingerprint);
    const trusted = [...this.trusted.filter((each) => !sameStep.includes(each)), chosen.parameters.fingerprint];
    const lineage = new Lineage(this.base, this.links, this.rivals, this.retirements, trusted).extended([], warn);
    if (!lineage.generationOf(chosen.parameters)) {
      throw new InputError("the link to trust lies beyond another that must be settled first");
    }
    return lineage;
  }

  #follow(pool: readonly Link[], warn: Warn): { links: Link[]; rivals: Link[] } {
    const links: Link[] = [];
    const rivals: Link[] = [];
    for (;;) {
      const offered = validLinksFrom(links.at(-1)?.parameters ?? this.base, pool, warn);
      const chosen = offered.find((link) => this.trusted.includes(link.parameters.fingerprint));
      const known = offered.find((link) => this.links.some(({ id }) => id === link.id));
      // Rule 3: a fork that the user has not settled.
      if (!chosen && offered.length > 1) rivals.push(...offered.filter((link) => link !== known));
      // Rule 2: under an alarm, only the steps that were taken before it are taken again.
      const step = chosen ?? (rivals.length > 0 ? known : offered[0]);
      if (!step) return { links, rivals: rivals.slice(0, MOST_RIVALS) };
      links.push(step);
    }
  }

  #generation(parameters: Parameters, firstPeriod: number): Generation {
    const thefts = this.links.filter((link) => link.stolen && link.parameters.generation > parameters.generation);
    const own = this.retirements.filter((each) => each.generation === parameters.generation);
    return {
      parameters,
      firstPeriod,
      retiredFrom: Math.min(...thefts.map((link) => link.firstPeriod), ...own.map((each) => each.fromPeriod)),
      erased: own.some((each) => each.erased),
      stolen: thefts.length > 0,
    };
  }
}

/** Each only once, in the pool's order. */
function validLinksFrom(old: Parameters, pool: readonly Link[], warn: Warn): Link[] {
  const valid = new Map<string, Link>();
  for (const link of pool) {
    if (link.previous !== old.fingerprint || valid.has(link.id)) continue;
    const fault = attempt(() => {
      link.check(old);
    });
    if (fault) warn(`skipped a link: ${fault.message}`);
    else valid.set(link.id, link);
  }
  return [...valid.values()];
}

/** For each generation, the first that retires it and the first that erases it. */
function genuineRetirements(records: readonly Uint8Array[], signers: readonly Parameters[], warn: Warn): Retirement[] {
  const kept: Retirement[] = [];
  for (const record of records) {
    const found = attempt(() => verifyRetirement(record, signers));
    if (found instanceof InputError) warn(`skipped a retirement: ${found.message}`);
    else if (!kept.some((each) => each.generation === found.generation && each.erased === found.erased))
      kept.push(found);
  }
  return kept;
}
