/** Checks who has signed a file or made a token, with the public parameters and nothing else. It contacts no one. */

import { attempt, InputError, ProofError, quoted } from "../errors.js";
import { unwrapAll } from "../format/codec/armor.js";
import type { Data } from "../format/codec/bytes.js";
import { clockSeconds, formatTime, toLength } from "../format/periods.js";
import { claimedAuthor, proofFromText, type Author, type Proof, type Purpose } from "../format/proofs/proof.js";
import { checkAudience, decodeToken, tokenDigest, type GateToken } from "../format/proofs/token.js";
import { Lineage } from "../format/rotation/lineage.js";
import { takeOptions } from "../options.js";
import { loadCurve } from "../scheme/curve.js";
import { Kem } from "../scheme/kem.js";
import { warnOnConsole, type Reporting } from "../warnings.js";
import { Authors, type AgeOptions, type AuthorOptions } from "./authors.js";
import { faultOf, fileDigest, requireTimely } from "./examining.js";
import { oldestBelieved } from "./rules.js";

export interface VerifyOptions extends AuthorOptions, AgeOptions {}

export interface CheckTokenOptions extends Pick<AuthorOptions, "fromGroups">, AgeOptions {
  /** The one that it must be for. */
  readonly audience: string;
  /** Takes a token that proves a group and no name. */
  readonly allowAnonymous?: boolean;
}

/** What a caller asks of a proof. */
interface Demands {
  readonly authors: Authors;
  readonly maxAge: number;
}

function demandsOf(options: VerifyOptions): Demands {
  return { authors: new Authors(options), maxAge: toLength(options.maxAge ?? 0, "`maxAge`") };
}

/** From the value of an `Authorization` header, or from a token as it is. */
function readToken(text: unknown): GateToken {
  if (typeof text !== "string") throw new ProofError("there is no token");
  const token = attempt(() => decodeToken(text.trim().replace(/^bearer +/i, "")));
  if (token instanceof InputError) throw new ProofError(token.message);
  return token;
}

/** Keep it: loading checks every point of the parameters. It knows of the rotations that its file had. */
export class Checker {
  readonly #lineage: Lineage;

  private constructor(lineage: Lineage) {
    this.#lineage = lineage;
    Kem.of(lineage.newest.parameters);
  }

  /** From the contents of `params.pub`. */
  static async load(params: Data, options: Reporting = {}): Promise<Checker> {
    const warn = takeOptions(options, ["onWarning"]).onWarning ?? warnOnConsole;
    const blocks = unwrapAll(params, "the parameters file");
    await loadCurve();
    return new Checker(Lineage.fromBlocks(blocks, warn));
  }

  /**
   * Who has signed a file. Throws `ProofError` if the proof is false, late, of another authority or of no listed
   * author, `InputError` if it is no proof, and `UnavailableError` if its generation is not known.
   */
  verify(data: Data, proof: Data, given: VerifyOptions = {}): Promise<Author> {
    return new Promise((resolve) => {
      const demands = demandsOf(takeOptions(given, ["fromNames", "fromGroups", "maxAge"]));
      resolve(this.#check(proofFromText(proof), "file", fileDigest(data), demands));
    });
  }

  /**
   * Who has made a token, which may be the whole value of an `Authorization` header. It goes by periods alone, so a
   * revoked key passes until its period is over. Throws `ProofError` if the token is refused, and `UnavailableError`
   * if its generation is not known.
   */
  checkToken(text: string | null | undefined, given: CheckTokenOptions): Promise<Author> {
    return new Promise((resolve) => {
      const options = takeOptions(given, ["audience", "fromGroups", "allowAnonymous", "maxAge"]);
      const [audience, demands] = [checkAudience(options.audience), demandsOf(options)];
      const token = readToken(text);
      const now = clockSeconds();
      if (token.audience !== audience) {
        throw new ProofError(`the token is for the audience ${quoted(token.audience)}, not ${quoted(audience)}`);
      }
      if (now >= token.expires) {
        throw new ProofError(`the token expired at ${formatTime(token.expires)}, and it is ${formatTime(now)} here`);
      }
      if (token.proof.name === undefined && options.allowAnonymous !== true) {
        throw new ProofError("the token is anonymous, and only one with a name is taken");
      }
      resolve(this.#check(token.proof, "token", tokenDigest(token), demands));
    });
  }

  /** The curve work comes last. */
  #check(proof: Proof, purpose: Purpose, digest: Uint8Array, { authors, maxAge }: Demands): Author {
    const now = clockSeconds();
    const oldest = oldestBelieved(this.#lineage.base.schedule, now, maxAge);
    const generation = requireTimely(this.#lineage, proof, { now, oldest });
    const complaint = authors.complaint(proof) ?? faultOf(generation, proof, purpose, digest);
    if (complaint) throw complaint;
    return claimedAuthor(proof);
  }
}
