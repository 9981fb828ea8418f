"""The fuzz targets on their seeds, on seeded changes to those, and on all that the fuzzer has found."""

import random

import pytest

from tests.fuzz import targets

FINDINGS = []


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


@pytest.mark.parametrize(("name", "data"), FINDINGS)
def test_a_finding_is_refused_cleanly(name, data):
    assert not targets.attempt(targets.TARGETS[name], data)
