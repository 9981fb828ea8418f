"""Past each limit comes a clear refusal, within 1 GiB of address space and 10 s of processor time."""

import resource

import msgpack
import pytest

from keytide.schemas import limits
from keytide.schemas.codec import armor
from keytide.schemas.codec.frames import frame

AGE = b"age-encryption.org/v1\n"
DECRYPT = ("decrypt", "--home", "home", "bad")
INSPECT = ("inspect", "bad")
LIST = ("revoke", "--authority", "authority", "--from", "bad")


def record(kind, rest):
    return b"\x98" + msgpack.packb(f"keytide-{kind}") + b"\x01" + rest


CASES = {
    "endless parameters": (("encrypt", "--to", "a", "--params", "/dev/zero"), bytes, "over the limit"),
    "endless key": (("subscribe", "--home", "new", "--key", "/dev/zero"), bytes, "over the limit"),
    "endless ciphertext": (("decrypt", "--home", "home", "/dev/zero"), bytes, "neither an age file"),
    "endless list": (("revoke", "--authority", "authority", "--from", "/dev/zero"), bytes, "over the limit"),
    "endless message to send": (
        ("send", "--params", "authority/params.pub", "--bus", "authority/bus.db", "--to", "a", "/dev/zero"),
        bytes,
        "at most",
    ),
    "large key": (INSPECT, lambda: armor.wrap("key", record("key", bytes(limits.KEY_FILE_SIZE))), "over the limit"),
    "large chunk": (INSPECT, lambda: record("chunk", bytes(limits.CHUNK_SIZE)), "over the limit"),
    "large command": (INSPECT, lambda: record("command", bytes(limits.COMMAND_SIZE)), "over the limit"),
    "large receipt": (INSPECT, lambda: record("receipt", bytes(limits.BUS_RECORD_SIZE)), "over the limit"),
    "many nodes": (
        INSPECT,
        lambda: msgpack.packb(["keytide-chunk", 1, bytes(32), 1, 1, 0, 1, [[1, b""]] * 33, bytes(64)]),
        "32 nodes",
    ),
    "deep nesting": (INSPECT, lambda: record("receipt", b"\xdc\x10\x00" * 300_000), "damaged"),
    "claimed length": (INSPECT, lambda: record("receipt", b"\xdd\xff\xff\xff\xff"), "damaged"),
    "large message": (DECRYPT, lambda: b"\xcb\x01\x00" + bytes(limits.MESSAGE_SIZE), "over the limit"),
    "many stanzas": (DECRYPT, lambda: AGE + b"-> x\n\n" * 40_000 + b"--- x\n", "256 recipients"),
    "long header": (DECRYPT, lambda: AGE + b"-> x\n" + (b"A" * 64 + b"\n") * 100_000, "over the limit"),
    "longest header": (DECRYPT, lambda: AGE + b"-> x\n" + (b"A" * 64 + b"\n") * 4000, "inside its header"),
    "wordy header": (
        DECRYPT,
        lambda: AGE + b"-> x" + b" y" * 64_000 + b"\n" + (b"A" * 64 + b"\n") * 2000,
        "over the limit",
    ),
    "large frame": (
        ("import", "bad", "--home", "home"),
        lambda: b"\xff" + frame(record("bundle", b""))[1:],
        "over the limit",
    ),
    "long line": (LIST, lambda: b"name\n" + b"x" * 10_000_000, "over the limit"),
    "many rows": (LIST, lambda: b"name\n" + b"a\n" * (limits.NAME_LIST_ROWS + 1), "over the limit"),
    "many faults": (LIST, lambda: b"name\n" + b"\x07\n" * 1_000_000, "more"),
    "deep config": (
        ("--config", "bad", "init", "new", "--bus", "kafka://127.0.0.1:1"),
        lambda: b"a = " + b"[" * 60_000,
        "nested",
    ),
}


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


@pytest.mark.parametrize("case", CASES)
def test_past_the_limit(fleet, shell, case):
    arguments, make, cause = CASES[case]
    fleet.enroll("a", home="home")
    (fleet.path / "bad").write_bytes(make())
    error = shell(*arguments, status=1, preexec_fn=cap).err
    assert cause in error and len(error) < 4000
