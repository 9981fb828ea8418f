"""`make chat`, with its own worker and relay, beside the commands that it prints."""

import re
import sys
from pathlib import Path

from tests.clients.browser import chromium
from tests.clients.chat.tabs import Tab
from tests.harness.servers import ROOT

SERVE = (sys.executable, "-m", "examples.web_chat.serve", "--period-length", "3s")


def test_two_pages_and_the_command_talk_until_one_is_revoked(node, shell):
    server = shell.spawn(*SERVE, env={"PYTHONPATH": str(ROOT)})
    try:
        server.expect("Ctrl-C")
        folder = Path(re.search(r"&& cd (\S+)", server.log)[1])
        with chromium(node) as browser:
            talk(browser, shell, server.log, folder)
    finally:
        status = server.stop()
    assert status == 0 and not folder.exists()


def talk(browser, shell, guide, folder):
    def run(verb):
        line = re.search(rf"^  (.*keytide {verb} .*)$", guide, re.MULTILINE)[1]
        return shell.program("sh", "-c", f"cd '{folder}' && {line}")

    two = Tab(browser, re.search(r"Open (http\S+)", guide)[1])
    two.sign_in("crew-2", re.search(r"crew-2  password (\S+)", guide)[1]), two.shows("#name", "crew-2")
    three = Tab(browser.createBrowserContext(), re.search(r"http\S+#\S+", guide)[0])
    run("subscribe"), run("send"), two.has("dispatch", "hello"), three.has("dispatch", "hello")
    assert "crew-3" in run("list").out

    relay = re.search(r"--bus (\S+)", guide)[1]
    stranger = ("send", "--params", folder / "authority/params.pub", "--bus", relay, "--to-group", "room")
    assert "member" in shell(*stranger, input=b"spam", status=1).err

    three.page.setOfflineMode(True), three.shows("#connection", "Offline")
    three.say("written offline"), three.has("crew-3", "written offline", is_unsent=True)
    three.page.setOfflineMode(False), two.has("crew-3", "written offline")

    run("revoke"), two.shows("#shut-out", "This device is revoked")
    three.say("the new gate code"), three.has("crew-3", "the new gate code")
    two.page.reload(), two.shows("#shut-out")
    assert two.run("text.matches(':disabled')") and two.lines() == [
        ("dispatch", "hello"),
        ("crew-3", "written offline"),
    ]
    two.click("#open-menu"), two.shows("#no-links", "This device is revoked")
    assert "Make link" not in two.run("menu.innerText")
