"""`make fuzz`: python -m tests.fuzz.run [SECONDS [TARGET...]]. Findings and corpora go to build/fuzz."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import atheris

WORK = Path(__file__).parents[2] / "build/fuzz"


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["keytide"]):
        from tests.fuzz import targets
    target, corpus = targets.TARGETS[name], WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(targets.SEEDS[target]):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *options], lambda data: targets.attempt(target, data) and None)
    atheris.Fuzz()


def in_own_process(seconds, name):
    result = subprocess.run([sys.executable, "-m", "tests.fuzz.run", "--one", name, seconds], capture_output=True)
    lines = (result.stderr + result.stdout * bool(result.returncode)).decode(errors="replace").splitlines()
    print(f"{name}:", "\n".join(lines[-30:] if result.returncode else lines[-1:]), flush=True)
    return result.returncode


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        fuzz(*sys.argv[2:])
    from tests.fuzz.targets import TARGETS

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failed = list(pool.map(partial(in_own_process, (sys.argv[1:] or ["60"])[0]), sys.argv[2:] or TARGETS))
    sys.exit(any(failed))
