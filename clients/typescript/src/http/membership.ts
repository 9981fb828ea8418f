/** Shows a relay for members that a post comes from one, and not from which. */

import { attempt, InputError, quoted, RefusedError } from "../errors.js";
import type { PreparedMessage } from "../format/mail/prepared.js";
import type { NameSigner, Occasion } from "../format/proofs/name-signer.js";
import { postDigest, proofInHeader } from "../format/proofs/token.js";

export interface MemberOptions {
  /** For a relay that was started with `--members-of`: whose key proves the group. By default it is the `signer`. */
  readonly member?: NameSigner;
  /** That relay's group. With it, no other is ever proven, whichever the relay asks for. */
  readonly memberOf?: string;
}

/** A holder, as an anonymous member of one group. */
export interface Member {
  readonly group: string;
  readonly signer: NameSigner;
}

export async function proveMember({ signer }: Member, prepared: PreparedMessage, occasion: Occasion): Promise<string> {
  return proofInHeader((await signer.prover(occasion)).prove("post", postDigest(prepared)));
}

export class Membership {
  /** The one that the relay last asked for. */
  #group: string | undefined;

  constructor(private readonly url: string) {}

  /** Whom to post as, before the relay has asked. It may have stopped asking since it last did. */
  expected({ member, memberOf }: MemberOptions): Member | undefined {
    const group = memberOf ?? this.#group;
    if (!member || group === undefined) return undefined;
    const signer = attempt(() => member.asMemberOf(group));
    return signer instanceof InputError ? undefined : { group, signer };
  }

  /** Whom to post as, now that the relay has asked for that group. */
  demanded(group: string, { member, memberOf }: MemberOptions): Member {
    const demand = `the relay ${this.url} takes messages only from members of ${quoted(group)}`;
    if (!member) throw new RefusedError(`${demand}; pass a member's \`subscriber.signer()\` as \`member\``);
    if (memberOf !== undefined && memberOf !== group) {
      throw new RefusedError(`${demand}, and \`memberOf\` allows a proof only of ${quoted(memberOf)}`);
    }
    const signer = attempt(() => member.asMemberOf(group));
    if (signer instanceof InputError) throw new RefusedError(`${demand}, and ${signer.message}`);
    this.#group = group;
    return { group, signer };
  }
}
