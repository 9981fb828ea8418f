/** Text as editors, shells and Windows save it. */

import { InputError } from "../../errors.js";
import { startsWith, toBytes, type Data } from "./bytes.js";

type Encoding = "utf-8" | "utf-16le" | "utf-16be" | "utf-32le" | "utf-32be";

const MARKS: readonly (readonly [string, Encoding])[] = [
  ["\xff\xfe\0\0", "utf-32le"],
  ["\0\0\xfe\xff", "utf-32be"],
  ["\xff\xfe", "utf-16le"],
  ["\xfe\xff", "utf-16be"],
];

/** The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away. */
function encodingOf(data: Uint8Array): Encoding {
  const marked = MARKS.find(([mark]) => startsWith(data, mark));
  if (marked) return marked[1];
  const head = data.subarray(0, 256);
  const zerosAt = (parity: number) => head.filter((byte, i) => byte === 0 && i % 2 === parity).length;
  if (zerosAt(1) > head.length / 4) return "utf-16le";
  return zerosAt(0) > head.length / 4 ? "utf-16be" : "utf-8";
}

/** TextDecoder has no UTF-32. Its code points become UTF-16, and only the ASCII among them matters to us. */
function decodeUtf32(data: Uint8Array, littleEndian: boolean): string {
  const view = new DataView(data.buffer, data.byteOffset, data.byteLength);
  const units = new Uint16Array(Math.floor(data.length / 4));
  return new TextDecoder("utf-16le").decode(units.map((_, i) => Math.min(view.getUint32(4 * i, littleEndian), 0xfffd)));
}

/** `readFile(path, "utf8")` and `File.text()` leave UTF-16 as its ASCII between zeros, so those go too. */
export function decodeText(given: Data, what: string, maxSize: number): string {
  const data = toBytes(given, what);
  if (data.length > maxSize) throw new InputError(`${what} is over the limit of ${maxSize} bytes`);
  if (typeof given === "string") return given.replaceAll("\0", "");
  const encoding = encodingOf(data);
  if (encoding === "utf-32le" || encoding === "utf-32be") return decodeUtf32(data, encoding === "utf-32le");
  return new TextDecoder(encoding).decode(data);
}

/** A key or a fingerprint as a clipboard gives it, less the mark, the line end and the quotes that came along. */
export function pasted(text: string): string {
  return text.replace(/[\s\0\u200b\ufffd"'“”‘’]/g, "");
}
