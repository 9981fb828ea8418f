/** A damaged update can still be a row of valid points. It would then open nothing, and look like another's mail. */

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "../../format/codec/bytes.js";

/** Of an entry in the state. The second release wrote none, and passes over those that it finds. */
export function checksum(name: string, text: string): string {
  return bytesToHex(sha256(utf8ToBytes(`${name} ${text}`)).subarray(0, 8));
}
