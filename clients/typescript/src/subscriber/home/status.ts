/** What a subscriber knows: the periods that it holds, and whether its key is revoked. */

import { quoted } from "../../errors.js";
import type { Message } from "../../format/mail/message.js";
import { CLOCK_TOLERANCE, formatRuns, runsOf, type Run } from "../../format/periods.js";
import { describeRotationFault, type Findings } from "./rotation-faults.js";
import type { Holdings } from "./rules.js";

export interface Status {
  readonly name: string;
  readonly groups: readonly string[];
  readonly authority: string;
  /** Of the newest key. */
  readonly generation: number;
  /** In seconds. */
  readonly periodLength: number;
  /** By this machine's clock. */
  readonly currentPeriod: number;
  /** Those whose update is held, the oldest first. */
  readonly periods: readonly Run[];
  /** The earliest period that a signed chunk or a farewell has shut the holder out of. Silence never sets it. */
  readonly revokedFrom: number | undefined;
  readonly upToDate: boolean;
  /** Why the last try to fetch updates failed, if it did. */
  readonly syncFault: string | undefined;
  /** Why the subscriber is not with the authority's newest generation, once that matters. */
  readonly rotationFault: string | undefined;
  readonly clockFault: string | undefined;
  /** Why a rotation would go unnoticed. */
  readonly linksUnknown: string | undefined;
  /** When mail was last found to be lost, and how. */
  readonly missedMail: string | undefined;
}

interface Faults extends Findings, Pick<Status, "syncFault" | "missedMail"> {}

export function readStatus(holdings: Holdings, now: number, faults: Faults): Status {
  const { key } = holdings.current;
  const { schedule } = key.parameters;
  const { newestSigned } = holdings;
  const periods = runsOf(holdings.periods());
  const clockFault = schedule.isBehind(now, newestSigned) ? schedule.describeBehind(now, newestSigned) : undefined;
  const rotationFault = describeRotationFault(holdings, faults, schedule.periodAt(now));
  const isHeld = holdings.holder.some(({ updates }) => updates.has(newestSigned));
  const isCurrent = isHeld && now - CLOCK_TOLERANCE < schedule.start(newestSigned + 1);
  return {
    name: key.name,
    groups: [...key.groups],
    authority: key.parameters.authorityId,
    generation: key.parameters.generation,
    periodLength: schedule.length,
    currentPeriod: schedule.periodAt(now),
    periods,
    revokedFrom: holdings.isRevoked ? holdings.revokedFrom : undefined,
    upToDate: isCurrent && !holdings.isRevoked && !clockFault && !rotationFault,
    syncFault: faults.syncFault,
    rotationFault,
    clockFault,
    linksUnknown: faults.linksUnknown,
    missedMail: faults.missedMail,
  };
}

export function describeRevocation({ lineage, revokedFrom, isRevocationExact }: Holdings): string {
  return `revoked from ${lineage.base.schedule.describe(revokedFrom)}${isRevocationExact ? "" : ", or earlier"}`;
}

export function whyNothingOpens(holdings: Holdings, status: Status, messages: readonly Message[]): string {
  const { schedule } = holdings.lineage.base;
  const facts = [`no held key opens it, for ${quoted(status.name)}${status.groups.length > 0 ? " or its groups" : ""}`];
  const shown = new Set(messages.flatMap(({ shownPeriod }) => shownPeriod ?? []));
  for (const period of [...shown].slice(0, 3)) {
    const isHeld = holdings.keys.some(({ updates }) => updates.has(period));
    const others = holdings.lineage.links.length > 0 ? "name, authority or generation" : "name or authority";
    const outcome = isHeld ? `whose key is held: so it is for another ${others}` : "for which no key is held";
    facts.push(`it is for ${schedule.describe(period)}, ${outcome}`);
  }
  if (status.periods.length > 0 && messages.some(({ shownPeriod }) => shownPeriod === undefined)) {
    facts.push(`tried the periods ${formatRuns(status.periods)}; it may be for another name, period or authority`);
  }
  facts.push(...[status.clockFault, status.rotationFault].filter((fault) => fault !== undefined));
  if (holdings.isRevoked) facts.push(`this key is ${describeRevocation(holdings)}`);
  else if ((status.periods.at(-1)?.[1] ?? -1) < status.currentPeriod) {
    facts.push(`the current period, ${status.currentPeriod}, is not held yet; call sync()`);
  }
  return facts.join("\n  ");
}
