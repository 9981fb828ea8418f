import sys

import pytest

from tests.faults.chaos_faults import WEIGHTS
from tests.harness.processes import Shell
from tests.harness.servers import ROOT


@pytest.mark.timeout(600)
@pytest.mark.xdist_group("chaos")
def test_the_invariants_hold_under_one_fault_of_each_kind():
    result = Shell(ROOT).program(
        sys.executable, "-m", "tests.faults.chaos", "--faults", len(WEIGHTS), "--subscribers", 6
    )
    assert "the invariants hold" in result.out
