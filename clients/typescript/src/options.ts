/** Plain JavaScript has no compiler to catch a misspelt option, and `signer` or `requireSigner` must not go unnoticed. */

import { InputError, quoted } from "./errors.js";

export function checkOptions(options: unknown, known: readonly string[]): void {
  if (typeof options !== "object" || options === null) {
    throw new InputError(`the options must be an object, with some of: ${known.join(", ")}`);
  }
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw new InputError(`${quoted(unknown)} is no option here; there are: ${known.join(", ")}`);
}
