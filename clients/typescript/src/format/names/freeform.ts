/** The FreeformClass of PRECIS (RFC 8264), with the exceptions and the context rules of RFC 5892. */

import { isVirama, joiningType } from "./joining.js";

const ALLOWED_CATEGORIES = /[\p{L}\p{M}\p{N}\p{P}\p{S}\p{Zs}]/u;
const IGNORABLE = /\p{Default_Ignorable_Code_Point}/u;
const OLD_HANGUL_JAMO = /[\u1100-\u11ff\ua960-\ua97c\ud7b0-\ud7fb]/u;
const REFUSED_EXCEPTIONS = /[\u0640\u07fa\u302e-\u302f\u3031-\u3035\u303b]/u;

const ARABIC_DIGIT = /[\u0660-\u0669]/u;
const EXTENDED_ARABIC_DIGIT = /[\u06f0-\u06f9]/u;
const KANA_OR_HAN = /[\p{Script=Hiragana}\p{Script=Katakana}\p{Script=Han}]/u;

/** Whether the nearest of these characters that is not transparent joins towards the non-joiner. */
function joins(outwards: readonly string[], side: "left" | "right"): boolean {
  const nearest = outwards.find((char) => joiningType(char) !== "transparent");
  return nearest !== undefined && ["dual", side].includes(joiningType(nearest));
}

function isAllowedAt(chars: readonly string[], index: number): boolean {
  const [before = "", char = "", after = ""] = [chars[index - 1], chars[index], chars[index + 1]];
  switch (char) {
    case "\u200c": // Zero-width non-joiner
      return (
        isVirama(before) || (joins(chars.slice(0, index).reverse(), "left") && joins(chars.slice(index + 1), "right"))
      );
    case "\u200d": // Zero-width joiner
      return isVirama(before);
    case "\u00b7": // Middle dot
      return before === "l" && after === "l";
    case "\u0375": // Greek keraia
      return /\p{Script=Greek}/u.test(after);
    case "\u05f3": // Hebrew geresh
    case "\u05f4": // Hebrew gershayim
      return /\p{Script=Hebrew}/u.test(before);
    case "\u30fb": // Katakana middle dot
      return chars.some((each) => KANA_OR_HAN.test(each));
  }
  if (ARABIC_DIGIT.test(char)) return !chars.some((each) => EXTENDED_ARABIC_DIGIT.test(each));
  if (EXTENDED_ARABIC_DIGIT.test(char)) return !chars.some((each) => ARABIC_DIGIT.test(each));
  return (
    ALLOWED_CATEGORIES.test(char) && ![IGNORABLE, OLD_HANGUL_JAMO, REFUSED_EXCEPTIONS].some((set) => set.test(char))
  );
}

/** The first character of a text in NFKC that may not stand where it does. */
export function firstRefused(chars: readonly string[]): string | undefined {
  return chars.find((_, index) => !isAllowedAt(chars, index));
}
