/** The JSON that says what a server offers. None of it is signed, since a lie there only withholds. */

import { InputError } from "../errors.js";
import { checkVersion } from "./codec/record.js";
import * as limits from "./limits.js";
import type { Run } from "./periods.js";
import type { Lineage } from "./rotation/lineage.js";

export interface Head {
  readonly authorityId: string;
  /** By the generation's id, those whose files can all be read. */
  readonly periods: ReadonlyMap<string, readonly Run[]>;
  /** How many links and retirements `params.pub` has. */
  readonly lineage: number;
  /** The ids of the generations whose handovers can all be read. */
  readonly handovers: readonly string[];
}

function refuse(expected: string): never {
  throw new InputError(`it has something else where ${expected} belongs`);
}

function object(value: unknown): Readonly<Record<string, unknown>> {
  return typeof value === "object" && value !== null ? (value as Record<string, unknown>) : refuse("an object");
}

function list(value: unknown): unknown[] {
  return Array.isArray(value) ? value : refuse("a list");
}

function text(value: unknown): string {
  return typeof value === "string" ? value : refuse("a text");
}

function number(value: unknown): number {
  const isValid = typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= limits.LAST_SECOND;
  return isValid ? value : refuse("a whole number");
}

function runs(value: unknown): Run[] {
  return list(value)
    .map((run): Run => [number(list(run)[0]), number(list(run)[1])])
    .sort(([a], [b]) => a - b);
}

function parse(data: Uint8Array): Readonly<Record<string, unknown>> {
  try {
    return object(JSON.parse(new TextDecoder().decode(data)));
  } catch {
    throw new InputError("it is not a JSON object");
  }
}

export function decodeHead(data: Uint8Array): Head {
  const head = parse(data);
  checkVersion(number(head.version), "site");
  return {
    authorityId: text(head.authority),
    periods: new Map(Object.entries(object(head.periods)).map(([id, offered]) => [id, runs(offered)])),
    lineage: number(head.lineage),
    handovers: list(head.handovers).map(text),
  };
}

/** The latest period that has begun, by the head's word. Only the generation that a period belongs to can show that. */
export function latestBegun(head: Head, lineage: Lineage): number | undefined {
  const lastsOfGenerations = lineage.generations.map(({ firstPeriod }) => firstPeriod - 1);
  let latest: number | undefined;
  for (const generation of lineage.generations) {
    for (const [first, last] of head.periods.get(generation.parameters.generationId) ?? []) {
      const ends = [last, ...lastsOfGenerations.filter((period) => first <= period && period <= last)];
      const begun = ends.filter((period) => lineage.tellsTheTime(generation, period));
      if (begun.length > 0) latest = Math.max(latest ?? 0, ...begun);
    }
  }
  return latest;
}

/** The first leaves of a partition's chunks, in order. */
export function decodeIndex(data: Uint8Array): number[] {
  const index = parse(data);
  checkVersion(number(index.version), "site");
  return list(index.first_leaves)
    .map(number)
    .sort((a, b) => a - b);
}

/** A relay's answer to `/periods/LEAF`. */
export function decodePeriods(data: Uint8Array): Run[] {
  return runs(parse(data).periods);
}
