"""The two must never make different names of one text, though their Unicode tables differ."""

import sys
import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from keytide.schemas.errors import InputError
from keytide.schemas.names import canonical

UNSTABLE = {"\u0295", "\U0001171e"}
"""Whether these count as cased, or as ignorable, depends on the version of Unicode. Beside Σ, the client refuses."""
KNOWN = [char for char in map(chr, range(sys.maxunicode + 1)) if unicodedata.category(char) not in ("Cn", "Co")]
# Ideographs and syllables come in blocks of thousands that are all alike.
VARIED = [char for char in KNOWN if unicodedata.east_asian_width(char) != "W" or ord(char) % 64 == 0]
MARKS = [char for char in KNOWN if unicodedata.category(char).startswith("M")]
TRICKY = (
    "aIlİıßẞΣσςϹ𝚺ʕˤ.'  \t\xa0\u3000\u2028·͵׳א・カ漢٠۰بادـ\u064b\u200c\u200d\u094dक\u0301\u0345¨ﬁ℡Ａ\u1100\u1161\ud800😀"
)


def in_python(text):
    try:
        return canonical(text)
    except InputError:
        return None


def differences(node, texts):
    """A refusal on one side is a difference too, but for the one that is meant."""
    found = zip(texts, map(in_python, texts), node.names(texts), strict=True)
    return [
        (text, ours, theirs)
        for text, ours, theirs in found
        if ours != theirs and not (theirs is None and UNSTABLE & set(unicodedata.normalize("NFKC", text) + text))
    ]


def test_every_character_alone(node):
    changed = [char for char in KNOWN if unicodedata.normalize("NFKC", char.lower()) != char]
    assert differences(node, sorted({*VARIED, *changed})) == []


def test_every_character_beside_a_sigma(node):
    """A capital sigma is the only letter whose lower case depends on its neighbours."""
    texts = [f"{char}Σ a{char}Σ" for char in VARIED]
    assert differences(node, texts) == []
    assert node.names([f"{char}Σ" for char in UNSTABLE]) == [None, None]
    assert node.names(["\u0295ς"]) == ["\u0295ς"]


def test_the_rules_for_joiners(node):
    cursive = [
        char for char in VARIED if unicodedata.bidirectional(char) in ("AL", "R") or 0x1800 <= ord(char) < 0x18B0
    ]
    cursive += map(chr, range(0xA840, 0xA878))
    texts = [text for char in cursive for text in (f"{char}\u200cب", f"ب\u200c{char}")]
    texts += [text for mark in MARKS for text in (f"ب{mark}\u200cب", f"क{mark}\u200d")]
    assert differences(node, texts) == []


def test_any_text(node):
    characters = st.sampled_from(TRICKY) | st.sampled_from(KNOWN) | st.sampled_from(MARKS)

    @given(st.lists(st.lists(characters, max_size=8).map("".join), min_size=10, max_size=30))
    def check(texts):
        assert differences(node, texts) == []

    check()


def test_the_limits_count_code_points(node):
    texts = ["😀" * 256, "😀" * 257, "a" + " " * 1023, "a" + " " * 1024, "e\u0301" * 256, "㍿" * 65]
    assert differences(node, texts) == []
    assert [name is not None for name in node.names(texts)] == [True, False, True, False, True, False]


def test_a_character_that_python_does_not_know_is_refused_there_and_not_mapped(node):
    new = [chr(code) for code in (0x1CCD6, 0x1E030, 0xA7DC, 0x10D50, 0x1FAE8) if chr(code) not in KNOWN]
    for char, name in zip(new, node.names(new), strict=True):
        assert in_python(char) is None and node.names([name or char]) == [name]
