import shutil
import sys

import pytest

from tests.harness.processes import BIN
from tests.harness.servers import ROOT


@pytest.mark.timeout(800)
@pytest.mark.xdist_group("install")
def test_the_sdist_builds_a_wheel_whose_demo_runs_outside_the_checkout(shell, tmp_path):
    source, installed = tmp_path / "source", tmp_path / "venv/bin"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "build", "target", "dist", "node_modules", "*.so", "*.egg-info"),
    )
    # The wheel is built from the sdist. Cargo's cache spares it only the crates that we depend on.
    cache = {"CARGO_TARGET_DIR": str(ROOT / "native/target"), "PYO3_PYTHON": str(BIN / "python")}
    shell.program(sys.executable, "-m", "build", source, env=cache)
    (wheel,) = source.glob("dist/keytide-*-cp311-abi3-*.whl")
    shell.program(sys.executable, "-m", "venv", "--without-pip", installed.parent)
    shell.program(sys.executable, "-m", "pip", "--python", installed / "python", "install", "--no-compile", wheel)
    shutil.rmtree(source)
    assert "All as it should be" in shell.program(installed / "keytide", "demo").out
    assert (
        "cluster extra"
        in shell.program(installed / "keytide", "init", "a", "--registry", "redis://127.0.0.1:1", status=1).err
    )
    assert {path.name for path in next(installed.parent.glob("lib/*/site-packages")).iterdir()}.isdisjoint(
        {"schemas", "cli", "tests"}
    )
