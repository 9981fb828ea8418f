"""Runs the tests that are written in JavaScript."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.test.js")), ids=lambda path: path.name)
def test_under_node(shell, path):
    result = shell.program("node", "--test", "--test-reporter=tap", path, status=None)
    assert result.returncode == 0 and re.search(r"^# pass [1-9]", result.out, re.MULTILINE), result.out
