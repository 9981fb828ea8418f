"""The one codec of every record: a msgpack array of kind, version and fields, in shortest form.

A record is a frozen dataclass, and its annotations are its schema: `bool`, `int` (0 to 2^63 − 1),
`str`, `bytes`, `Annotated[bytes, size]`, `X | None` and tuples. Decoding checks the size before it
unpacks, then every type, and that the bytes are the only encoding of the value.

Version 2 of a record adds the fields in `ADDED_IN_2`, and version 3 those in `ADDED_IN_3`. Each is written only if one
of its fields is used, so an authority that uses nothing new goes on writing version 1. No version has over 13 fields:
with more, the array's first byte changes, and an older reader could not say that an upgrade is needed.
"""

import re
from collections.abc import Callable
from dataclasses import fields
from types import UnionType
from typing import Annotated, Any, ClassVar, Self, Union, get_args, get_origin

import msgpack

from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.storage.versions import check_version

_PREFIX = re.compile(rb"[\x92-\x9f]([\xa9-\xbf])keytide-")

Digest = Annotated[bytes, 32]
PublicKey = Annotated[bytes, 32]


def kind_of(data: bytes) -> str | None:
    """Kind and version stand first in every version, so that a newer record can be named as such."""
    match = _PREFIX.match(data)
    end = 2 + match[1][0] - 0xA0 if match else len(data)
    return data[10:end].decode("ascii", "replace") if end < len(data) else None


def _checker(annotation: Any) -> Callable[[Any], bool]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return lambda value: type(value) is bytes and len(value) == arguments[1]
    if origin in (UnionType, Union):
        present = _checker(arguments[0])
        return lambda value: value is None or present(value)
    if origin is tuple and arguments[-1] is ...:
        item = _checker(arguments[0])
        return lambda value: type(value) is tuple and all(map(item, value))
    if origin is tuple:
        items = [_checker(argument) for argument in arguments]
        return lambda value: (
            type(value) is tuple
            and len(value) == len(items)
            and all(check(part) for check, part in zip(items, value, strict=True))
        )
    if annotation is int:
        return lambda value: type(value) is int and 0 <= value < 2**63
    return lambda value: type(value) is annotation


_SCHEMAS: dict[tuple[type, int], dict[str, Callable[[Any], bool]]] = {}


def _schema(cls: "type[Record]", version: int) -> dict[str, Callable[[Any], bool]]:
    if (cls, version) not in _SCHEMAS:
        later = (*(cls.ADDED_IN_2 if version < 2 else ()), *(cls.ADDED_IN_3 if version < 3 else ()))
        present = [field for field in fields(cls) if field.name not in later]
        ordered = sorted(present, key=lambda field: field.name == "signature")
        _SCHEMAS[cls, version] = {field.name: _checker(field.type) for field in ordered}
    return _SCHEMAS[cls, version]


@frozen(repr=False)
class Record:
    KIND: ClassVar[str]
    MAX_SIZE: ClassVar[int] = limits.CHUNK_SIZE
    ADDED_IN_2: ClassVar[tuple[str, ...]] = ()
    ADDED_IN_3: ClassVar[tuple[str, ...]] = ()

    def _uses_any(self, names: tuple[str, ...]) -> bool:
        return any(getattr(self, name) != getattr(type(self), name) for name in names)

    @property
    def version(self) -> int:
        if self._uses_any(self.ADDED_IN_3):
            return 3
        return 2 if self._uses_any(self.ADDED_IN_2) else 1

    def encode(self) -> bytes:
        version = self.version
        values = [getattr(self, name) for name in _schema(self.__class__, version)]
        return msgpack.packb([f"keytide-{self.KIND}", version, *values])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        kind = kind_of(data)
        if kind is None or kind != cls.KIND:
            found = f"a {kind} record" if kind and re.fullmatch("[a-z-]+", kind) else "something else"
            raise InputError(f"expected a Keytide {cls.KIND} record, but found {found}")
        version = data[10 + len(kind)]
        check_version(version, kind, 3 if cls.ADDED_IN_3 else 2 if cls.ADDED_IN_2 else 1)
        if len(data) > cls.MAX_SIZE:
            raise InputError(f"the {kind} record is over the limit of {cls.MAX_SIZE:,} bytes")
        try:
            values = msgpack.unpackb(
                data,
                use_list=False,
                max_array_len=limits.ARRAY_LENGTH,
                max_str_len=len(data),
                max_bin_len=len(data),
                max_map_len=0,
                max_ext_len=0,
            )
            schema = _schema(cls, version)
            named = dict(zip(schema, values[2:], strict=True))
            if not all(check(named[name]) for name, check in schema.items()) or msgpack.packb(values) != data:
                raise ValueError
        except (ValueError, msgpack.UnpackException):
            raise InputError(f"the {kind} record is damaged or cut short") from None
        record = cls(**named)
        if record.version != version:
            raise InputError(f"the {kind} record is damaged: it has a later version than its fields need")
        record.validate()
        return record

    def validate(self) -> None:
        """Raises `InputError` for values that have the right types but make no sense."""
