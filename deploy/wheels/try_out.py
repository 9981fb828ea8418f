"""try_out.py DIR: installs each wheel of dist/ where there is no compiler and no checkout, and uses it.

DIR is from set_up.sh. The aarch64 wheel runs under qemu, as a Cortex-A53.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TEST_TOOLS = ("hypothesis", "pytest", "pytest-timeout", "redis")
VECTORS = [f"tests/format/test_{name}.py" for name in ("vectors", "more_vectors", "rotation_vectors")]


@dataclass(frozen=True)
class Machine:
    """An installed wheel. Its `bin` is the whole of its PATH."""

    name: str
    bin: Path

    def run(self, directory: Path, *command: str | Path, given: bytes = b"", status: int = 0) -> bytes:
        environment = {"PATH": str(self.bin), "HOME": str(directory), "LANG": "C.UTF-8"}
        result = subprocess.run(command, cwd=directory, env=environment, input=given, capture_output=True)
        if result.returncode != status:
            output = (result.stdout + result.stderr).decode(errors="replace")
            sys.exit(f"{self.name}: {shlex.join(map(str, command))} ended with {result.returncode}\n{output}")
        return result.stdout


def _wheel(architecture: str) -> Path:
    (wheel,) = ROOT.glob(f"dist/keytide-*-abi3-*{architecture}.whl")
    return wheel


def _write_program(path: Path, command: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    path.chmod(0o755)


def install_natively(place: Path) -> Machine:
    subprocess.run([sys.executable, "-m", "venv", place], check=True)
    subprocess.run(
        [place / "bin/pip", "install", "-q", "--only-binary=:all:", _wheel("x86_64"), *TEST_TOOLS], check=True
    )
    return Machine("x86-64", place / "bin")


def install_for_arm(place: Path, arm64: Path) -> Machine:
    """With binaries only, so this also shows that no dependency needs a compiler there."""
    python = (arm64 / "usr/bin/python3").resolve()
    options = ["--only-binary=:all:", f"--python-version={python.name.removeprefix('python')}"]
    options += ["--platform=manylinux2014_aarch64", *(f"--platform=manylinux_2_{n}_aarch64" for n in range(17, 29))]
    pip = [sys.executable, "-m", "pip", "install", "-q", *options, "--target", str(place / "lib")]
    subprocess.run([*pip, _wheel("aarch64"), *TEST_TOOLS], check=True)
    qemu = [shutil.which("qemu-aarch64-static"), "-cpu", "cortex-a53", "-L", arm64, "-E", f"PYTHONPATH={place / 'lib'}"]
    _write_program(place / "bin/python", shlex.join(map(str, [*qemu, python])))
    _write_program(place / "bin/keytide", shlex.join(["python", str(place / "lib/bin/keytide")]))
    return Machine("aarch64", place / "bin")


def follow_the_readme(machine: Machine, directory: Path) -> None:
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (ROOT / "README.md").read_text(), re.MULTILINE | re.DOTALL)
    script = "".join(text if kind == "sh" else f"python - <<'PYTHON'\n{text}PYTHON\n" for kind, text in blocks)
    if b"hello" not in machine.run(directory, "/bin/sh", "-e", "-c", script):
        sys.exit(f"{machine.name}: the README's commands did not give the message back")
    print(f"{machine.name}: the README's commands work", flush=True)


def run_tests(machine: Machine, directory: Path, *tests: str, python: tuple[str | Path, ...] = ("python",)) -> None:
    for name in ("tests", "docs"):
        shutil.copytree(ROOT / name, directory / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", directory)
    output = machine.run(directory, *python, "-m", "pytest", "-q", "--timeout=1800", *tests)
    print(f"{machine.name}: {output.decode().splitlines()[-1]}", flush=True)


def exchange(server: Machine, board: Machine, directory: Path) -> None:
    """The authority and one device are on the server, and another device is on the board."""
    server.run(directory, "keytide", "init", "authority")
    for name in ("server", "board"):
        server.run(directory, "keytide", "enroll", "--authority", "authority", name, "-o", f"{name}.key")
    server.run(directory, "keytide", "publish", "--authority", "authority")
    for sender, receiver, name in ((server, board, "board"), (board, server, "server")):
        encrypt = ("keytide", "encrypt", "--params", "authority/params.pub", "--to")
        file, foreign = (sender.run(directory, *encrypt, to, given=b"across") for to in (name, "nobody"))
        receiver.run(directory, "keytide", "subscribe", "--home", name, "--key", f"{name}.key", "--once")
        if receiver.run(directory, "keytide", "decrypt", "--home", name, given=file) != b"across":
            sys.exit(f"{receiver.name} read something else than {sender.name} wrote")
        receiver.run(directory, "keytide", "decrypt", "--home", name, given=foreign, status=3)
    print(f"{board.name} and {server.name} exchange keys and messages", flush=True)


def main(work: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="keytide-wheels-") as scratch:

        def fresh() -> Path:
            return Path(tempfile.mkdtemp(dir=scratch))

        server, board = install_natively(fresh()), install_for_arm(fresh(), work / "arm64")
        exchange(server, board, fresh())
        # A processor of 2008, with neither ADX nor AVX2, shows that instructions are picked at run time.
        nehalem = (str(shutil.which("qemu-x86_64-static")), "-cpu", "Nehalem", server.bin / "python")
        run_tests(
            Machine("x86-64, as a Nehalem", server.bin), fresh(), "tests/scheme/test_fast_paths.py", python=nehalem
        )
        for machine in (server, board):
            follow_the_readme(machine, fresh())
            run_tests(machine, fresh(), *VECTORS, "tests/scheme")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
