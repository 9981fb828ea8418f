"""The fuzz targets on their seeds, on seeded changes to those, and on all that the fuzzer has found."""

import random

import pytest

from tests.fuzz import targets

ORDER_8 = bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")
FINDINGS = {
    "a bundle whose first frame is empty": ("any_file", bytes(4) + b"\x93\xaekeytide-bundle\x01"),
    "an age recipient of small order": ("age_recipient", bytes(32)),
    "a post-quantum recipient of small order": ("age_recipient", bytes(1216)),
    "a zero in a bus's path": ("config", b'bus = "~\\u0000"'),
    "a zero in a registry's path": ("config", b'registry = "a\\u0000"'),
}


@pytest.mark.parametrize("name", targets.TARGETS)
def test_seeds_are_accepted_and_changes_to_them_raise_only_our_errors(name):
    target, draw = targets.TARGETS[name], random.Random(name)
    seeds = targets.SEEDS[target]
    assert any([targets.attempt(target, seed) for seed in seeds])  # noqa: C419
    for _ in range(200):
        data = bytearray(draw.choice(seeds))
        start = draw.randrange(len(data))
        data[start : start + draw.choice([0, 1, 1, 9, 10**6])] = draw.randbytes(draw.choice([0, 1, 1, 4]))
        targets.attempt(target, bytes(data))


@pytest.mark.parametrize("key", [bytes(32), b"\1" + bytes(31), ORDER_8], ids=["order 4", "order 1", "order 8"])
def test_a_key_of_small_order_signs_nothing(key):
    """With R at the identity and S zero, at least one body in eight would pass."""
    bodies = [b"\1" + key + bytes([number]) + b"\x80" + b"\1" + bytes(63) for number in range(64)]
    assert not any(targets.attempt(targets.message_body, body) for body in bodies)


@pytest.mark.parametrize(("name", "data"), FINDINGS.values(), ids=FINDINGS)
def test_a_finding_is_refused_cleanly(name, data):
    assert not targets.attempt(targets.TARGETS[name], data)
