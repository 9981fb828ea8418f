"""Runs the tests that are written in JavaScript."""

from pathlib import Path

import pytest

from tests.clients.node import run_under_node


@pytest.mark.parametrize("name", sorted(path.name for path in Path(__file__).parent.glob("*.test.js")))
def test_under_node(shell, name):
    run_under_node(shell, name)
