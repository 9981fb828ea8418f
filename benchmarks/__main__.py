"""python -m benchmarks [SECTION...]. Each section rewrites its own table in the performance page."""

import compileall
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    cluster,
    commands,
    devices,
    gates,
    joining,
    metered,
    notices,
    operations,
    proofs,
    rotation,
    scale,
    search,
    secrets,
    typescript,
    web,
)
from benchmarks.measure import PAGE, machine
from tests.harness.servers import ROOT

SECTIONS: dict[str, Callable[[Path], str]] = {
    "operations": operations.run,
    "cores": scale.cores,
    "updates": scale.updates,
    "registry": scale.registry,
    "bulk": scale.bulk,
    "start-up": commands.start_up,
    "files": commands.files,
    "latency": cluster.latency,
    "revocations": cluster.revocations,
    "failover": cluster.failover,
    "sharing": cluster.sharing,
    "daemon": devices.daemon,
    "search": search.run,
    "relay": devices.relay,
    "metered": metered.run,
    "cache": web.cache,
    "mail": web.mail,
    "history": web.history,
    "rotation": rotation.run,
    "proofs": proofs.run,
    "gate": gates.known,
    "flood": gates.flood,
    "refusal": notices.refusal,
    "notices": notices.cost,
    "joining": joining.run,
    "secrets": secrets.run,
    "typescript": typescript.run,
}


def write_section(name: str, text: str) -> None:
    print(f"\n{name}\n{text}", flush=True)
    marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = marks.subn(lambda match: f"{match[1]}{text}\n{match[2]}", PAGE.read_text())
    if not found:
        sys.exit(f"{PAGE} has no place for {name}")
    PAGE.write_text(page)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"no such section: {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    for marker in ROOT.glob("*/py.typed"):  # An installed wheel has its bytecode, so the checkout should too.
        compileall.compile_dir(marker.parent, maxlevels=1, quiet=1)
    for name in names or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="keytide-bench-") as directory:
            write_section(name, f"{SECTIONS[name](Path(directory))}\n\n{machine()}")


if __name__ == "__main__":
    main(sys.argv[1:])
