/** The names and groups that someone takes signed things from. */

import { InputError, ProofError } from "../errors.js";
import { canonicalName } from "../format/names/names.js";
import { describeClaims, type Claims } from "../format/proofs/proof.js";

/** Any one listed name or group will do. With neither option, so will anyone. */
export interface AuthorOptions {
  readonly fromNames?: string | readonly string[];
  /** A group counts only if the signer has proven it. */
  readonly fromGroups?: string | readonly string[];
}

export interface AgeOptions {
  /** How long ago a proof's period may have ended, in seconds or as `30d`. A key that was revoked since passes too. */
  readonly maxAge?: number | string;
}

function listed(given: string | readonly string[] | undefined): string[] {
  return given === undefined ? [] : [...new Set([given].flat().map(canonicalName))].sort();
}

export class Authors {
  readonly names: readonly string[];
  readonly groups: readonly string[];

  constructor({ fromNames, fromGroups }: AuthorOptions) {
    this.names = listed(fromNames);
    this.groups = listed(fromGroups);
    // A list that has come out empty must not let everyone in.
    if (!this.areListed && (fromNames !== undefined || fromGroups !== undefined)) {
      throw new InputError("an author is required, but no name or group is listed");
    }
  }

  get areListed(): boolean {
    return this.names.length + this.groups.length > 0;
  }

  include({ name, groups }: Claims): boolean {
    return (name !== undefined && this.names.includes(name)) || groups.some((group) => this.groups.includes(group));
  }

  complaint(claims: Claims): ProofError | undefined {
    if (!this.areListed || this.include(claims)) return undefined;
    const hint = this.groups.length > 0 ? "; a group counts only if the signer names it in `groups`" : "";
    return new ProofError(
      `the proof's claim is ${describeClaims(claims)}, which is not among the required names or groups${hint}`,
    );
  }
}
