/** Base64 between BEGIN and END lines. Reading is lenient about everything but the base64 itself. */

import { base64 } from "@scure/base";
import { InputError } from "../../errors.js";
import * as limits from "../limits.js";
import type { Data } from "./bytes.js";
import { decodeText } from "./encodings.js";

export const AGE_KIND = "age-encrypted-file";

const BEGIN = /-----BEGIN[ \xa0]([A-Z \xa0]{1,40})-----/g;
/** Spaces, the marks of quoted mail, and what editors leave behind. */
const NOISE = /[\s>\u200b\x1a]/g;

export interface Block {
  /** As in the record, such as `signing-key`. */
  readonly kind: string;
  readonly data: Uint8Array;
}

export function wrap({ kind, data }: Block): string {
  const label = `KEYTIDE ${kind.toUpperCase().replaceAll("-", " ")}`;
  const lines = base64.encode(data).match(/.{1,64}/g) ?? [];
  return [`-----BEGIN ${label}-----`, ...lines, `-----END ${label}-----\n`].join("\n");
}

function readBlock(text: string, begin: RegExpExecArray, what: string): Block {
  const start = begin.index + begin[0].length;
  const end = text.indexOf("-", start);
  if (end < 0 || text.startsWith("-----BEGIN", end)) {
    throw new InputError(`${what} has no -----END line; it was cut short`);
  }
  const words = (begin[1] ?? "").trim().toLowerCase().split(/\s+/);
  const kind = words.join("-").replace(/^keytide-/, "");
  try {
    return { kind, data: base64.decode(text.slice(start, end).replace(NOISE, "")) };
  } catch {
    throw new InputError(`${what} is damaged between its BEGIN and END lines; copy it again`);
  }
}

/** Each block of a text. `what` names the text in errors. */
export function unwrapAll(given: Data, what: string, maxSize = limits.TEXT_FILE_SIZE): [Block, ...Block[]] {
  const text = decodeText(given, what, maxSize);
  const [first, ...rest] = Array.from(text.matchAll(BEGIN), (begin) => readBlock(text, begin, what));
  if (first) return [first, ...rest];
  if (!text.trim()) throw new InputError(`${what} is empty`);
  const hint = /^[\w./\\:~ -]{1,260}$/.test(text) ? "; pass the file's contents, not its name or address" : "";
  throw new InputError(`${what} has no -----BEGIN line, so it is not one of Keytide's files${hint}`);
}
