/** Who wrote a message that has opened, as far as its proof shows that. */

import { InputError } from "../../errors.js";
import type { Opened, Unjudged } from "../../format/mail/message.js";
import { clockSeconds } from "../../format/periods.js";
import { claimedAuthor, describeClaims } from "../../format/proofs/proof.js";
import { faultOf } from "../../proofs/examining.js";
import { refusal } from "../../proofs/refusals.js";
import { doubtOf, oldestBelieved, trueTime } from "../../proofs/rules.js";
import type { Holdings } from "../home/rules.js";

interface Age {
  readonly maxAge: number;
  /** A receiver's first period that is not late. */
  readonly mark?: number;
}

/** Throws `InputError` if the proof is false. One that is only late, or cannot be judged, leaves it unproven. */
export function withAuthor({ unchecked, ...contents }: Unjudged, holdings: Holdings, age: Age): Opened {
  const opened = { ...contents, author: undefined, unproven: undefined };
  if (!unchecked) return opened;
  const { lineage, newestSigned } = holdings;
  const { proof, digest } = unchecked;
  const generation = lineage.withFingerprint(proof.fingerprint);
  if (generation && faultOf(generation.parameters, proof, "message", digest)) {
    throw new InputError("the message claims an author, but its proof does not hold");
  }
  const { schedule } = lineage.base;
  const now = trueTime(schedule, clockSeconds(), newestSigned);
  const oldest = Math.min(oldestBelieved(schedule, now, age.maxAge), age.mark ?? Infinity);
  const doubt = doubtOf(lineage, proof, { now, oldest });
  if (doubt === undefined) return { ...opened, author: claimedAuthor(proof) };
  const reason = refusal(doubt, lineage, proof, now).message;
  return { ...opened, unproven: `it claims to be from ${describeClaims(proof)}, but ${reason}` };
}
