/**
 * Takes a caller's options as they are at the call. The caller may change or reuse them while the call goes on.
 *
 * Plain JavaScript has no compiler to catch a misspelt option, and `signer` or `requireSigner` must not go unnoticed.
 */

import { InputError, quoted } from "./errors.js";
import { isBytes, toBytes } from "./format/codec/bytes.js";
import { isDate } from "./format/periods.js";
import { classOf } from "./realms.js";

/** What stands for a value is copied. What acts, such as a store, a signal or a function, stays itself. */
function copyOf(value: unknown): unknown {
  if (isBytes(value)) return toBytes(value, "an option");
  if (isDate(value)) return new Date(value.getTime());
  if (classOf(value) === "URL") return String(value);
  return Array.isArray(value) ? value.slice() : value;
}

export function takeOptions<T extends object>(options: T, known: readonly (keyof T & string)[]): T {
  const given: unknown = options;
  if (typeof given !== "object" || given === null) {
    throw new InputError(`the options must be an object, with some of: ${known.join(", ")}`);
  }
  const unknown = Object.keys(options).find((name) => !known.some((each) => each === name));
  if (unknown !== undefined) {
    throw new InputError(`${quoted(unknown)} is no option here; there are: ${known.join(", ")}`);
  }
  return Object.fromEntries(known.map((name) => [name, copyOf(options[name])])) as T;
}
