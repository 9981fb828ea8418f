/**
 * An authority's generations as a reader knows them, and the rules for learning of more. No I/O.
 *
 * 1. A reader goes from one generation to the next only, by a link that both have signed, and the root if one is pinned.
 * 2. It never goes back: a link that it has followed stays, whatever is withheld later.
 * 3. Two valid links from one generation raise an alarm. Nothing is sent, and no further link is followed, until the
 *    user trusts one. That alone can undo a step.
 * 4. A period belongs to the newest generation that has begun by then. A stolen one is never encrypted to, and nothing
 *    that it has signed for a period from the theft's link on is believed.
 * 5. Once a reader's links have pinned a root, an old master key has no say. A rival link from before the root raises
 *    no alarm, and only the newest generation can say that one is erased. A stolen generation never can.
 */

import { attempt, InputError, quoted, type Warn } from "../../errors.js";
import { wrap, type Block } from "../codec/armor.js";
import { bytesToHex, hexToBytes } from "../codec/bytes.js";
import { pasted } from "../codec/encodings.js";
import { decodeSmallRecord, encodeSmallRecord, kindOf } from "../codec/record.js";
import { Parameters } from "../parameters.js";
import { Generation } from "./generation.js";
import { Link, linksAmong, verifyRetirement, type Retirement } from "./links.js";

const MOST_RIVALS = 8;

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
    this.newest = new Generation(base, base.firstPeriod, links, retirements);
    const generations = [this.newest];
    for (const [index, link] of links.entries()) {
      this.newest = new Generation(link.parameters, link.firstPeriod, links.slice(index + 1), retirements);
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
    return lineage.withOwn([...allOf("rival-link"), ...allOf("retirement")], warn);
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
    return this.withFingerprint(fingerprint);
  }

  withFingerprint(fingerprint: string): Generation | undefined {
    return this.generations.find((each) => each.parameters.fingerprint === fingerprint);
  }

  generationFor(period: number): Generation {
    return this.generations.reduce((chosen, each) => (each.firstPeriod <= period ? each : chosen));
  }

  /** Whether a generation's chunk shows that its period has begun. An old master key could sign one for any period. */
  tellsTheTime(generation: Generation, period: number): boolean {
    return this.generationFor(period) === generation && generation.isBelievedFor(period);
  }

  /** With all that counts among links and retirements from anywhere. */
  extended(records: readonly Uint8Array[], warn: Warn): Lineage {
    const followed = this.#withLinks(records, warn);
    const offered = followed.#genuineRetirements(records, warn);
    return followed.#withRetirements(offered.filter(({ erased, signer }) => !erased || followed.#mayErase(signer)));
  }

  /** Like `extended`, for records from the reader's own store. They counted when they were learnt, and still do. */
  withOwn(records: readonly Uint8Array[], warn: Warn): Lineage {
    const followed = this.#withLinks(records, warn);
    return followed.#withRetirements(followed.#genuineRetirements(records, warn));
  }

  /**
   * A warning for each link that is passed over only for the root, and claims a theft or pins the same root.
   * It may be true. A thief who came before any root can pin one of their own, and a rotation can be given up.
   */
  overruled(records: readonly Uint8Array[]): string[] {
    const root = String(this.newest.parameters.root);
    const claims = linksAmong(records)
      .filter((link) => link.stolen || String(link.parameters.root) === root)
      .filter((link) => !this.generationOf(link.parameters));
    return claims.flatMap((link) => {
      const taken = this.links.find(({ previous }) => previous === link.previous);
      const old = this.generations.find(({ parameters }) => parameters.fingerprint === link.previous);
      if (!taken || !old || this.trusted.includes(taken.parameters.fingerprint)) return [];
      if (!this.#isBehindTheRoot(old.parameters) || faultOf(link, old.parameters)) return [];
      const claim = link.stolen
        ? `says that generation ${old.number} is stolen`
        : `leads from generation ${old.number} too`;
      return (
        `passed over a link which ${claim}, since a root was pinned after that ` +
        `one. Only if the authority's operator confirms ${link.parameters.fingerprint}, pass it to \`trust\``
      );
    });
  }

  /**
   * Settles an alarm. The choice takes the place of any earlier one for the same step.
   * `offered` may have the link, where the root has overruled it.
   */
  trusting(fingerprint: string, offered: readonly Uint8Array[], warn: Warn): Lineage {
    const wanted = pasted(fingerprint).replaceAll(":", "").toLowerCase();
    if (!/^[0-9a-f]{32,64}$/.test(wanted)) {
      throw new InputError(`${quoted(fingerprint)} is not a fingerprint; give at least its first 32 hex digits`);
    }
    const seen = [...this.links, ...this.rivals, ...linksAmong(offered)];
    const chosen = seen.find((link) => link.parameters.fingerprint.startsWith(wanted));
    if (!chosen) throw new InputError(`no valid link that has been seen leads to ${wanted}`);
    const sameStep = seen
      .filter((link) => link.previous === chosen.previous)
      .map((link) => link.parameters.fingerprint);
    const trusted = [...this.trusted.filter((each) => !sameStep.includes(each)), chosen.parameters.fingerprint];
    const lineage = new Lineage(this.base, this.links, this.rivals, this.retirements, trusted).extended(offered, warn);
    if (!lineage.generationOf(chosen.parameters)) {
      throw new InputError("the link to trust is not valid, or lies beyond another that must be settled first");
    }
    return lineage;
  }

  /** The retirements stay whose signers are still among the generations. */
  #withLinks(records: readonly Uint8Array[], warn: Warn): Lineage {
    const pool = [...this.links, ...this.rivals];
    for (const record of records.filter((each) => kindOf(each) !== "retirement")) {
      const link = attempt(() => new Link(record));
      if (link instanceof InputError) warn(`skipped a link: ${link.message}`);
      else pool.push(link);
    }
    const { links, rivals } = this.#follow(pool, warn);
    const signers = links.map(({ parameters }) => parameters.fingerprint).concat(this.base.fingerprint);
    const retirements = this.retirements.filter(({ signer }) => signers.includes(signer.fingerprint));
    return new Lineage(this.base, links, rivals, retirements, this.trusted);
  }

  #follow(pool: readonly Link[], warn: Warn): { links: Link[]; rivals: Link[] } {
    const links: Link[] = [];
    const rivals: Link[] = [];
    for (;;) {
      const old = links.at(-1)?.parameters ?? this.base;
      const offered = validLinksFrom(old, pool, warn);
      const known = offered.find((link) => this.links.some(({ id }) => id === link.id));
      const chosen = offered.find((link) => this.trusted.includes(link.parameters.fingerprint));
      // Rule 5: a step from before the root stands.
      const settled = chosen ?? (this.#isBehindTheRoot(old) ? known : undefined);
      // Rule 3: a fork that nothing has settled.
      if (!settled && offered.length > 1) rivals.push(...offered.filter((link) => link !== known));
      // Rule 2: under an alarm, only the steps that were taken before it are taken again.
      const step = settled ?? (rivals.length > 0 ? known : offered[0]);
      if (!step) return { links, rivals: rivals.slice(0, MOST_RIVALS) };
      links.push(step);
    }
  }

  #isBehindTheRoot(parameters: Parameters): boolean {
    return parameters.root === undefined && this.newest.parameters.root !== undefined;
  }

  #mayErase(signer: Parameters): boolean {
    const generation = this.generationOf(signer);
    return generation === this.newest || (this.newest.parameters.root === undefined && generation?.stolen === false);
  }

  #genuineRetirements(records: readonly Uint8Array[], warn: Warn): Retirement[] {
    const signers = this.generations.map(({ parameters }) => parameters);
    const genuine = [];
    for (const record of records.filter((each) => kindOf(each) === "retirement")) {
      const found = attempt(() => verifyRetirement(record, signers));
      if (found instanceof InputError) warn(`skipped a retirement: ${found.message}`);
      else genuine.push(found);
    }
    return genuine;
  }

  /** Of each signer and for each generation, the first that retires it and the first that erases it. */
  #withRetirements(added: readonly Retirement[]): Lineage {
    const kept = new Map<string, Retirement>();
    for (const each of [...this.retirements, ...added]) {
      const place = [each.signer.generation, each.generation, each.erased].join();
      if (!kept.has(place)) kept.set(place, each);
    }
    return new Lineage(this.base, this.links, this.rivals, [...kept.values()], this.trusted);
  }
}

function faultOf(link: Link, old: Parameters): InputError | undefined {
  return attempt(() => {
    link.check(old);
    return undefined;
  });
}

/** Each only once, in the pool's order. */
function validLinksFrom(old: Parameters, pool: readonly Link[], warn: Warn): Link[] {
  const valid = new Map<string, Link>();
  for (const link of pool) {
    if (link.previous !== old.fingerprint || valid.has(link.id)) continue;
    const fault = faultOf(link, old);
    if (fault) warn(`skipped a link: ${fault.message}`);
    else valid.set(link.id, link);
  }
  return [...valid.values()];
}
