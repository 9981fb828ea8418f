/** What to tell someone whose proof is not believed. */

import { AlarmError, ProofError, UnavailableError, type KeytideError } from "../errors.js";
import { formatTime } from "../format/periods.js";
import type { Proof } from "../format/proofs/proof.js";
import type { Lineage } from "../format/rotation/lineage.js";
import type { Doubt } from "./rules.js";

const TO_TYPE = 30;

/** About the shortest length that still covers it when the reader has typed it. */
function enoughFor(seconds: number): string {
  const needed = Math.max(0, seconds) + TO_TYPE;
  for (const [letter, unit] of Object.entries({ d: 86400, h: 3600, m: 60 })) {
    if (needed > 4 * unit) return `${Math.ceil(needed / unit)}${letter}`;
  }
  return `${10 * Math.ceil(needed / 10)}s`;
}

export function refusal(doubt: Doubt, lineage: Lineage, proof: Proof, now: number): KeytideError {
  const { schedule, authorityId } = lineage.base;
  const period = schedule.describe(proof.period);
  switch (doubt) {
    case "foreign":
      return new ProofError(`the proof is of the authority ${proof.authorityId}, and not of ${authorityId}`);
    case "in dispute":
      return new AlarmError(lineage.alarm);
    case "unknown":
      return new UnavailableError(
        "cannot tell whether the proof holds: it is of a generation that is not known here. After a rotation, " +
          "a checker needs the newer params.pub, and a subscriber a sync()",
      );
    case "void":
      return new ProofError("the proof is of a generation whose master key is stolen, so anyone may have made it");
    case "no updates":
      return new ProofError(`the proof is for ${period}, in which its generation was not in use`);
    case "early":
      return new ProofError(`the proof is for ${period}, and this machine's clock says only ${formatTime(now)}`);
    case "late":
      return new ProofError(
        `the proof is late: it is for ${period}, and a key that was revoked since could have dated it back. ` +
          `To believe it all the same, pass \`maxAge: "${enoughFor(now - schedule.start(proof.period + 1))}"\`; ` +
          "any key that was revoked in that time then passes too",
      );
  }
}
