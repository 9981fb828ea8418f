import { defaultPlace } from "#store";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "../../format/codec/bytes.js";

/** Where a holder's state is, unless the caller says otherwise. */
export function placeOf(authorityId: string, name: string): string {
  return defaultPlace(`${authorityId}-${bytesToHex(sha256(utf8ToBytes(name))).slice(0, 32)}`);
}
