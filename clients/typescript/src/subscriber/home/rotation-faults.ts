/** Why a subscriber is not with the authority's newest generation, and whether that is for good. No I/O. */

import type { Holdings } from "./rules.js";

/** What the last look for a key's handover found. */
export interface NoHandover {
  readonly keyId: string;
  /** Why there may be one all the same. Undefined if none will come. */
  readonly unknown: string | undefined;
}

/** What the last sync found, beyond what the home holds. */
export interface Findings {
  readonly hasLostItsLinks: boolean;
  /** Why the links could not be read. */
  readonly linksUnknown: string | undefined;
  /** Why a handover that is on offer cannot be taken. */
  readonly handoverFault: string | undefined;
  readonly noHandover: NoHandover | undefined;
}

const BY_HAND = "unless it was revoked, it must be enrolled again by hand";

function currentKeysLook({ current }: Holdings, { noHandover }: Findings): NoHandover | undefined {
  return noHandover?.keyId === current.key.id ? noHandover : undefined;
}

export function getsNoHandover(holdings: Holdings, findings: Findings): boolean {
  const look = currentKeysLook(holdings, findings);
  return look !== undefined && look.unknown === undefined && holdings.lineage.alarm === undefined;
}

/** The period from which nothing will ever open here: the key is revoked, or a rotation has left it behind. */
export function endOfTheKey(holdings: Holdings, findings: Findings): number | undefined {
  if (holdings.isRevoked) return holdings.revokedFrom;
  const { retiredFrom } = holdings.current.generation;
  return getsNoHandover(holdings, findings) && retiredFrom <= holdings.begun ? retiredFrom : undefined;
}

/** Undefined until it matters. */
export function describeRotationFault(
  holdings: Holdings,
  findings: Findings,
  periodByTheClock = 0,
): string | undefined {
  const { lineage, current } = holdings;
  const awaited = holdings.generationAfter(current);
  if (findings.hasLostItsLinks) return "the links in the state were damaged; sync() fetches them again";
  if (lineage.alarm !== undefined || !awaited || holdings.isRevoked) return lineage.alarm;
  if (findings.handoverFault !== undefined) return findings.handoverFault;

  const farewell = holdings.farewellOf(current);
  const own = current.generation;
  if (farewell !== undefined && farewell <= own.retiredFrom) {
    const isDue = farewell <= periodByTheClock;
    return isDue ? `this key is revoked from period ${farewell}, which has begun by this clock` : undefined;
  }
  if (own.erased) return `generation ${own.number} is erased, and no handover has come for this key: ${BY_HAND}`;
  if (own.retiredFrom === Infinity && Math.max(holdings.begun, periodByTheClock) < awaited.firstPeriod)
    return undefined;
  const look = currentKeysLook(holdings, findings);
  const why = look ? (look.unknown ?? `none will come, so ${BY_HAND}`) : "it has not been looked for; call sync()";
  return (
    `generation ${awaited.number} begins with period ${awaited.firstPeriod}, and no handover to it has come for ` +
    `this key: ${why}`
  );
}
