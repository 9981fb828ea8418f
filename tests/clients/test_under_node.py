"""Runs the tests that are written in JavaScript."""

from pathlib import Path

import pytest

from tests.clients.node import run_under_node

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", sorted(str(path.relative_to(HERE)) for path in HERE.rglob("*.test.js")))
def test_under_node(shell, name):
    run_under_node(shell, name)
