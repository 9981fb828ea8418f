"""`frozen` makes the classes that `dataclass(frozen=True)` makes."""

from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from keytide.runtime.frozen import frozen


@pytest.mark.parametrize(
    ("shown", "hidden"),
    [(frozen, frozen(repr=False)), (dataclass(frozen=True), dataclass(frozen=True, repr=False))],
    ids=["frozen", "dataclass"],
)
def test_equality_hash_and_repr_go_by_the_fields(shown, hidden):
    @hidden
    class Base:
        pass

    @hidden
    class Secret(Base):
        seed: bytes

    @shown
    class Key(Base):
        leaf: int
        seed: bytes = field(repr=False)
        note: str = field(default="", compare=False)

    @dataclass(frozen=True)
    class Other(Key):
        pass

    key = Key(1, b"hush")
    assert Base() == Base() and len({key, Key(1, b"hush", "note")}) == 1
    assert key not in (replace(key, seed=b"other"), Other(1, b"hush"), (1, b"hush"))
    assert repr(key) == f"{Key.__qualname__}(leaf=1, note='')" and "hush" not in repr(Secret(b"hush"))
    with pytest.raises(FrozenInstanceError):
        key.leaf = 2
