"""What a make target needs, it gets by itself."""

import ast
import re
import shutil
import tomllib

import pytest

from tests.harness.servers import ROOT

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def packages_imported_by(module):
    """Through this repository's tests and benchmarks, as far as their imports lead."""
    seen, waiting = set(), [module, f"{module}.__main__"]
    while waiting:
        seen.add(name := waiting.pop())
        path = ROOT / f"{name.replace('.', '/')}.py"
        for node in ast.walk(ast.parse(path.read_text() if path.exists() else "")):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                waiting += {prefix[:-1], *(prefix + alias.name for alias in node.names)} - seen
    return {name.partition(".")[0] for name in seen}


@pytest.mark.parametrize("target", ["bench", "chaos", "fuzz"])
def test_a_target_installs_each_extra_that_its_program_imports(target):
    rule = re.search(rf"^{target}:(.*)\n(?:\t.*\n)*?\t.*python -m (\S+)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    imported = packages_imported_by(rule[2])
    assert "keytide" in imported
    for extra in ("dev", "bench", "fuzz"):
        needed = imported & {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in EXTRAS[extra]}
        assert not needed or f".venv/extra-{extra}" in rule[1].split(), needed


def write_program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("installed", "is_fetched"),
    [(None, True), ("20.9.0", True), ("20.18.3", True), ("20.19.0", False), ("22.1.0", False)],
)
def test_node_is_fetched_once_and_only_if_it_is_missing_or_old(shell, tmp_path, installed, is_fetched):
    """With a stand-in for micromamba, so that nothing is downloaded."""
    shutil.copytree(ROOT / "deploy/local", tmp_path / "deploy/local")
    for folder, version in {"bin": installed, "package": "24.0.0"}.items():
        write_program(tmp_path / folder / "npm", "")
        if version:
            write_program(tmp_path / folder / "node", f"echo v{version}")
    write_program(tmp_path / "bin/micromamba", 'mkdir -p "$5" && cp -r package "$5/bin"')
    for name in ("bash", "cp", "dirname", "ln", "mkdir", "rm", "sort"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    said = [shell.program("deploy/local/node.sh", env={"PATH": str(tmp_path / "bin")}).out for _ in range(2)]
    assert said == ["fetching Node from conda-forge\n" if is_fetched else "", ""]
    assert (tmp_path / "build/node/bin/node").exists() == is_fetched


@pytest.mark.parametrize(
    ("is_optimised", "system_says", "is_replaced"),
    [
        (False, "echo cpython-311", True),
        (True, "echo cpython-311", False),
        (False, "echo cpython-312", False),
        (False, "echo 'no ensurepip' >&2; exit 1", False),
        (False, None, False),
    ],
)
def test_only_a_slow_python_gives_way_to_the_systems_of_its_version(
    shell, tmp_path, is_optimised, system_says, is_replaced
):
    system = tmp_path / "system/python3"
    if system_says:
        write_program(system, system_says)
    answers = f'case "$2" in *optimizations*) exit {int(not is_optimised)};; *) echo cpython-311;; esac'
    write_program(tmp_path / "bin/python3", answers)
    (tmp_path / "bin/bash").symlink_to(shutil.which("bash"))
    env = {"PATH": str(tmp_path / "bin"), "SYSTEM_PYTHON": str(system)}
    chosen = shell.program(ROOT / "deploy/local/python.sh", env=env)
    assert (chosen.out, chosen.err) == (f"{system if is_replaced else 'python3'}\n", "")
