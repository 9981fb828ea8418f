/** Checks what a caller has given to sign a message with, or to prove a member by. */

import { InputError, UnavailableError } from "../errors.js";
import { SigningKey } from "../format/codec/signing.js";
import { canonicalName } from "../format/names/names.js";
import { NameSigner, type Prover } from "../format/proofs/name-signer.js";
import type { Lineage } from "../format/rotation/lineage.js";
import type { MemberOptions } from "../http/membership.js";

export interface Signing {
  /** An Ed25519 key, or what `Subscriber.signer` gives, which signs by name. */
  readonly signer?: SigningKey | NameSigner;
}

export function checkSigner({ signer }: Signing): void {
  const given: unknown = signer;
  if (given === undefined || given instanceof SigningKey || given instanceof NameSigner) return;
  throw new InputError(
    "`signer` must be a SigningKey, or what `subscriber.signer()` gives; " +
      "make a SigningKey of a key file's text with SigningKey.load",
  );
}

/** A signer by name is the member too, unless another is given. */
export function memberIn({ signer, member: given, memberOf }: Signing & MemberOptions): MemberOptions {
  if (given !== undefined && !(given instanceof NameSigner)) {
    throw new InputError("`member` must be what `subscriber.signer()` gives");
  }
  const member = given ?? (signer instanceof NameSigner ? signer : undefined);
  if (memberOf === undefined) return { member };
  if (!member) throw new InputError("`memberOf` needs a key of that group; pass `subscriber.signer()` as `member`");
  const group = canonicalName(memberOf);
  return { member: member.asMemberOf(group), memberOf: group };
}

/** No receiver would believe either proof, and none could tell the sender so. */
export function checkProver(lineage: Lineage, { blank }: Prover): void {
  if (blank.authorityId !== lineage.base.authorityId) {
    throw new InputError("the signer's key is of another authority than the sender's parameters");
  }
  if (lineage.withFingerprint(blank.fingerprint)?.stolen) {
    throw new UnavailableError(
      "the signer's generation has a stolen master key, so its proofs are void; call its subscriber's sync(), " +
        "and try again once the new generation has begun",
    );
  }
}
