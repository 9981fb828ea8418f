"""The manual, the examples and the demo, run as a reader would."""

import os
import re
import signal
import sys
from contextlib import suppress

import click
import pytest

from keytide.cli import demo
from keytide.cli.main import keytide
from keytide.schemas.errors import KeytideError
from tests.harness.servers import ROOT

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "deploy/README.md"]
# Each page that has commands to run, and something that they must print.
SHOWN = {
    "README.md": "hello",
    "docs/tutorial.md": "this key is revoked",
    "docs/guides/backup.md": "revoked from",
    "docs/guides/device.md": "pump-7",
    "docs/guides/enrol.md": '"camera-3" has the key',
    "docs/guides/factory.md": "revoked 1 key from",
    "docs/guides/files.md": "signed by ktsign1",
    "docs/guides/gateway.md": "X-Keytide-Name: pump-7",
    "docs/guides/master-key.md": "published period",
    "docs/guides/messages.md": "b'hello'",
    "docs/guides/offline.md": "carried in",
    "docs/guides/remote.md": 'revoked "pump-8"',
    "docs/guides/revoke.md": "expires with period",
    "docs/guides/rotate.md": "is retired from",
    "docs/guides/secret.md": "has version",
    "docs/guides/several-devices.md": 'on the device "phone"',
    "docs/guides/sign.md": '"groups": ["pumps"]',
    "docs/guides/site.md": "head.json",
    "docs/guides/sizing.md": "MB",
}


def runnable_blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_page_with_commands_is_run():
    manual = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    assert {str(page.relative_to(ROOT)) for page in manual if runnable_blocks(page)} == set(SHOWN)


@pytest.mark.parametrize("page", SHOWN)
def test_the_pages_commands_work(shell, page):
    blocks = runnable_blocks(ROOT / page)
    script = "".join(text if kind == "sh" else f"python - <<'PYTHON'\n{text}PYTHON\n" for kind, text in blocks)
    process = shell.spawn("bash", "-e", "-o", "pipefail", "-c", script, start_new_session=True)
    try:
        assert process.wait(120) == 0 and SHOWN[page] in process.log, process.log
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def test_the_reference_has_every_command_and_option():
    text, context = (ROOT / "docs/reference.md").read_text(), click.Context(keytide)
    for name in keytide.list_commands(context):
        command = keytide.get_command(context, name)
        assert re.search(f"^{name} ", text, re.MULTILINE)
        for each in getattr(command, "commands", {name: command}).values():
            options = [option.opts for option in each.params if isinstance(option, click.Option)]
            assert [spellings for spellings in options if not any(spelling in text for spelling in spellings)] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path), (page, anchor)


@pytest.mark.parametrize("options", [(), ("--relay",)])
def test_the_wifi_example(shell, options):
    lines = shell.program(sys.executable, ROOT / "examples/wifi_secret.py", *options).out.splitlines()
    reached = [line.partition("reached ")[2] for line in lines if "reached" in line]
    assert (reached[0], reached[-1]) == ("camera-1, camera-2, camera-3", "camera-1, camera-3")


@pytest.mark.parametrize("options", [(), ("--relay",)])
def test_the_chat_example(shell, options):
    output = shell.program(sys.executable, ROOT / "examples/chat/three_names.py", *options).out
    assert "crew-2 sees: <dispatch> morning, all" in output and "dispatch sees: <crew-1> (to you)" in output
    assert "crew-1 sees: <dispatch> the new gate code" in output and "crew-2 sees: * this key is revoked" in output


def test_the_demo(shell, bus_url):
    output = shell("demo", "--bus", bus_url, "--scheme", "dlin" if "kafka" in bus_url else "sxdh").out
    assert output.count("●") == 5 and "generation 2" in output and output.count("turned away") == 1
    before, now = (re.findall(r"(\w{8})…", line) for line in output.splitlines() if "…" in line)
    assert [old == new for old, new in zip(before, now, strict=True)] == [False, False, True, False]
    assert "All as it should be" in output


def test_the_demo_fails_on_a_wrong_outcome(monkeypatch):
    monkeypatch.setattr(demo._Stage, "readers", lambda *_: set(demo._FLEET))
    with pytest.raises(KeytideError, match=r"wrong for .*valve-3 on the file to the fleet, after"):
        demo.demo.callback(None, "sxdh")
