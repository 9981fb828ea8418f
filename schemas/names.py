"""Names and groups in canonical form.

A sender gets no feedback, so every path that takes a name goes through `canonical`.
"""

import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import Any

from keytide.reporting.errors import InputError, about
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits


@cache
def _profile() -> Any:
    import precis_i18n

    return precis_i18n.get_profile("NicknameCaseMapped")


def _refusal(text: str, refused: str) -> InputError:
    """The profile judges the text after mapping it, so the character is looked for in the text as it was given."""
    sources = (i for i, char in enumerate(text) if refused in unicodedata.normalize("NFKC", char.lower()) + char)
    position = next(sources, None)
    char, where = (refused, "") if position is None else (text[position], f", at position {position + 1}")
    if 0xDC80 <= ord(char) <= 0xDCFF:
        return InputError(f"{quoted(text)} has a byte that is not UTF-8: U+{ord(char):04X}{where}")
    what = unicodedata.name(char, "a control character" if unicodedata.category(char) == "Cc" else "unassigned")
    return InputError(f"{quoted(text)} has a character that a name cannot hold: U+{ord(char):04X} ({what}){where}")


def canonical(text: str) -> str:
    """Gives a name or a group in the form that Keytide keeps and reports. Use it before you compare two.

    Args:
        text: As someone has written it. By RFC 8266, `Pump 7` and ` pump  7` are one name.

    Raises:
        InputError: It is empty or too long, or holds a character that no name may.
    """
    if len(text) > 4 * limits.NAME_LENGTH:
        name = text
    elif text.isascii() and text.isprintable():
        name = " ".join(text.lower().split())  # All that the profile does to such text.
    else:
        try:
            name = _profile().enforce(text)
        except UnicodeEncodeError as error:
            if "empty" not in error.reason:
                raise _refusal(text, error.object[error.start]) from None
            name = ""
    if not name:
        raise InputError("a name cannot be empty")
    if len(name) > limits.NAME_LENGTH:
        raise InputError(f"{quoted(text)} is longer than {limits.NAME_LENGTH} characters")
    return name


def several(texts: str | Iterable[str] | None) -> list[str]:
    """A lone string is one item, not a run of letters."""
    return [] if texts is None else [texts] if isinstance(texts, str) else list(texts)


def canonical_groups(groups: str | Iterable[str]) -> tuple[str, ...]:
    result = tuple(sorted({canonical(group) for group in several(groups)}))
    if len(result) > limits.GROUPS:
        raise InputError(f"a holder can be in at most {limits.GROUPS} groups, not {len(result)}")
    return result


@frozen
class Recipient:
    """A canonical name, or a canonical group."""

    name: str
    is_group: bool = False

    def __str__(self) -> str:
        return f"group {quoted(self.name)}" if self.is_group else quoted(self.name)


def recipients(names: str | Iterable[str] | None, groups: str | Iterable[str] | None) -> list[Recipient]:
    found = [Recipient(canonical(name)) for name in several(names)]
    found += [Recipient(canonical(group), is_group=True) for group in several(groups)]
    return list(dict.fromkeys(found))


def one_recipient(names: str | Iterable[str] | None, groups: str | Iterable[str] | None) -> Recipient:
    found = recipients(names, groups)
    if len(found) != 1:
        raise InputError(f"a message is for exactly one name or one group, not {len(found)}")
    return found[0]


DEFAULT_DEVICE = "default"
"""What people call a name's key that has no label."""


def canonical_label(text: str) -> str:
    """A device's label. The default device's is empty."""
    with about("the device's label"):
        label = canonical(text)
    if len(label) > limits.LABEL_LENGTH:
        raise InputError(f"the device's label {quoted(text)} is longer than {limits.LABEL_LENGTH} characters")
    return "" if label == DEFAULT_DEVICE else label


def label_or_none(text: str | None) -> str | None:
    return None if text is None else canonical_label(text)


def holder_id(name: str, label: str) -> str:
    """Tells a name's devices apart in the registry. No name has a zero in it."""
    return f"{name}\0{label}" if label else name


def holder_title(identifier: str) -> str:
    """The same, for people."""
    name, _, label = identifier.partition("\0")
    return f"{name} (device {label})" if label else name


def matches(pattern: str, name: str) -> bool:
    """Both are canonical. A `*` stands for any text, and every other character for itself."""
    first, *rest = pattern.split("*")
    if not rest:
        return name == pattern
    *middle, last = rest
    if not name.startswith(first) or not name.endswith(last) or len(name) < len(first) + len(last):
        return False
    left = name[len(first) : len(name) - len(last)]
    for part in middle:
        _, found, left = left.partition(part) if part else ("", "*", left)
        if not found:
            return False
    return True
