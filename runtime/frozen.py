"""Frozen dataclasses that are cheaper to define, since every command defines dozens as it starts.

`dataclass` compiles six methods for each class. Three of them need no code of their own, and are closures here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform, overload

T = TypeVar("T")


def _add_comparison(cls: Any) -> None:
    values = attrgetter("__class__", *(each.name for each in fields(cls) if each.compare))

    def is_equal(self: object, other: object) -> Any:
        return values(self) == values(other) if type(other) is type(self) else NotImplemented

    def hash_of(self: object) -> int:
        return hash(values(self))

    if "__eq__" not in vars(cls):
        cls.__eq__ = is_equal
    if vars(cls).get("__hash__") is None:
        cls.__hash__ = hash_of


def _add_repr(cls: Any) -> None:
    names = [each.name for each in fields(cls) if each.repr]

    def describe(self: object) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({shown})"

    if "__repr__" not in vars(cls):
        cls.__repr__ = describe


@overload
def frozen(cls: type[T], /) -> type[T]: ...
@overload
def frozen(*, repr: bool = True) -> Callable[[type[T]], type[T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T] | None = None, /, *, repr: bool = True) -> type[T] | Callable[[type[T]], type[T]]:
    """Stands for `dataclass(frozen=True)`. Either kind of class can extend the other."""

    def define(cls: type[T]) -> type[T]:
        docstring, cls.__doc__ = cls.__doc__, cls.__name__  # Or `dataclass` would work one out from the signature.
        dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__doc__ = docstring
        _add_comparison(cls)
        if repr:
            _add_repr(cls)
        return cls

    return define if cls is None else define(cls)
