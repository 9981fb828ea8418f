"""Records whose signature holds, and whose contents do not."""

import io
from dataclasses import replace

import pytest

from keytide.schemas.codec.frames import frame, read_framed_file
from keytide.schemas.errors import InputError


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("chunk", {"end_leaf": 0}, "range of leaves"),
        ("chunk", {"end_leaf": 2**33}, "range of leaves"),
        ("chunk", {"nodes": ((1, b""),) * 33}, "32 nodes"),
        ("key", {"leaf": 64}, "key"),
        ("key", {"paths": ()}, "key"),
        ("parameters", {"capacity": 48}, "power of two"),
        ("parameters", {"scheme": "other"}, "scheme"),
        ("parameters", {"partitions": 0}, "partitions"),
        ("parameters", {"mailboxes": 1024}, "mailboxes"),
        ("parameters", {"descent": (bytes(8), 1)}, "generation"),
    ],
)
def test_it_is_refused_with_its_cause(fleet, kind, change, cause):
    fleet.authority.publish()
    record = {"chunk": fleet.chunks()[0], "key": fleet.enroll("a").home.current, "parameters": fleet.parameters}[kind]
    signer = fleet.authority.master.signer
    assert type(record).decode(replace(record).signed(signer).encode()) == record
    with pytest.raises(InputError, match=cause):
        type(record).decode(replace(record, **change).signed(signer).encode())


@pytest.mark.parametrize(("length", "cause"), [(0, "empty"), (22, "cut short"), (-1, "cut short"), (None, "limit")])
def test_a_framed_file_that_ends_badly_says_how(length, cause):
    data = frame(b"\x93\xaekeytide-bundle\x01\xc4\x03abc") + b"\xff\xff\xff\xff"
    with pytest.raises(InputError, match=cause):
        list(read_framed_file(io.BytesIO(data[:length] if length != -1 else data[:-4]), "bundle", "export"))
