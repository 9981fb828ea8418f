"""The release workflow's check of its tag, by the workflow's own command line."""

import re
from importlib.metadata import version

import pytest

from tests.harness.servers import ROOT

COMMAND = re.search(r"run: (.*check_tag.*)", (ROOT / ".github/workflows/release.yml").read_text())[1]


def test_the_tag_of_this_version_passes(shell):
    tag = {"GITHUB_REF_NAME": f"v{version('keytide')}"}
    assert shell.program("sh", "-c", f'cd "$0" && {COMMAND}', ROOT, env=tag).err == ""


@pytest.mark.parametrize(
    ("tag", "python", "npm", "blamed"),
    [
        ("v1.2.4", "1.2.3", "1.2.3", "pyproject.toml says 1.2.3 and clients/typescript/package.json says 1.2.3;"),
        ("v1.2.3", "1.2.3", "1.2.2", "but clients/typescript/package.json says 1.2.2;"),
        ("v1.2.3", "1.2.30", "1.2.3", "but pyproject.toml says 1.2.30;"),
    ],
)
def test_another_tag_fails_and_names_the_file(shell, tmp_path, tag, python, npm, blamed):
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    (tmp_path / "pyproject.toml").write_text(f'[project]\nversion = "{python}"\n')
    (tmp_path / "clients/typescript").mkdir(parents=True)
    (tmp_path / "clients/typescript/package.json").write_text(f'{{"version": "{npm}"}}')
    assert blamed in shell.program("sh", "-c", COMMAND, env={"GITHUB_REF_NAME": tag}, status=1).err
