"""check_tag.py TAG: fails unless the tag is "v" and the version of both packages. Run it at the top of a checkout."""

import json
import sys
import tomllib
from pathlib import Path

PYTHON, NPM = Path("pyproject.toml"), Path("clients/typescript/package.json")


def main(tag: str) -> None:
    versions = {
        PYTHON: tomllib.loads(PYTHON.read_text())["project"]["version"],
        NPM: json.loads(NPM.read_text())["version"],
    }
    if others := [f"{path} says {version}" for path, version in versions.items() if tag != f"v{version}"]:
        sys.exit(f"the tag is {tag}, but {' and '.join(others)}; correct the version or the tag")


if __name__ == "__main__":
    main(sys.argv[1])
