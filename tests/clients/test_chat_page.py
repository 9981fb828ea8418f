"""`make chat` in Chromium, with its own worker and relay, beside the Python command."""

import json
import re
import sys
import time
from pathlib import Path

from keytide.sender import SigningKey
from tests.clients.browser import chromium
from tests.harness.processes import wait_for
from tests.harness.servers import ROOT

MARKUP = '<img src=x onerror="document.title=1"> <b>&amp;</b>'
PHONE = {"width": 360, "height": 640}
LOSE_ANSWERS = """{
  const original = fetch;
  window.fetch = async (address, options) => {
    const answer = await original(address, options);
    return options?.method === "POST" ? new Response("", { status: 502 }) : answer;
  };
  null;
}"""


def lines(page):
    """Who signed each message, and its text."""
    found = page.evaluate(
        "[...document.querySelectorAll('article')]"
        ".map((line) => ['.signer', '.text'].map((part) => line.querySelector(part).textContent))"
    )
    return list(map(tuple, found))


def until_shown(page, signer, text):
    wait_for(lambda: (signer, text) in lines(page), interval=0.25)


def type_into(page, *keys, text):
    """By keyboard alone, from the message's field."""
    page.waitForSelector("#text:focus")
    for key in keys:
        page["keyboard"].press(key)
    page["keyboard"].insertText(text)


def say(page, *keys, text):
    type_into(page, *keys, text=text)
    page["keyboard"].press("Enter")
    until_shown(page, "Signed by you", text)


def test_two_pages_and_the_command_talk_until_one_is_revoked(node, shell):
    server = shell.spawn(sys.executable, ROOT / "examples/web_chat/serve.py", "--period-length", "3s")
    try:
        server.expect("Ctrl-C")
        folder = Path(re.search(r"&& cd (\S+)", server.log)[1])
        with chromium(node) as browser:
            talk(browser.newContext(viewport=PHONE), shell, server.log, folder)
    finally:
        status = server.stop()
    assert status == 0 and not folder.exists()


def talk(context, shell, guide, folder):
    links, relay = dict(re.findall(r"^  (\S+) +(http\S+)$", guide, re.MULTILINE)), re.search(r"--bus (\S+)", guide)[1]
    send = ("send", "--params", folder / "authority/params.pub", "--bus", relay, "--to-group", "room")
    one, two = context.newPage(), context.newPage()
    one.goto(links["crew-1"]), two.goto(links["crew-2"])

    say(one, text=MARKUP)
    shell(*send, "--sign", folder / "dispatch.sign", input="grüß euch\n".encode())
    for page in (one, two):
        until_shown(page, "Signed by dispatch", "grüß euch")
    assert lines(two)[0] == ("Signed by crew-1", MARKUP) and two.locator("#log img, #log b").count() == 0
    assert abs(int(re.match(r"Period (\d+)", two.innerText("#period"))[1]) - time.time() // 3) <= 2
    say(two, "Shift+Tab", "ArrowDown", "Tab", text="for dispatch " + "w" * 200)
    assert two.evaluate("[document.documentElement, log].every((each) => each.scrollWidth <= innerWidth)")

    # A reload keeps the key, the messages and the draft, and what comes meanwhile is not lost.
    before, address = lines(one), one.url()
    assert "invitation" not in address
    type_into(one, text="a draft"), one.goto("about:blank")
    shell(*send, input=b"while away")
    one.goto(address), until_shown(one, "Not signed", "while away"), until_shown(two, "Not signed", "while away")
    assert lines(one) == [*before, ("Not signed", "while away")] and one.inputValue("#text") == "a draft"

    context.setOffline(True), one["keyboard"].press("Enter")
    assert re.search("Not sent|not confirmed", one.innerText("#problem:visible"))
    assert one.inputValue("#text") == "a draft"
    context.setOffline(False), one["keyboard"].press("Enter"), until_shown(two, "Signed by crew-1", "a draft")

    # The relay takes a line, and the page never hears so. It is sent again after a reload, and shows once.
    one.evaluate(LOSE_ANSWERS), type_into(one, text="only once"), one["keyboard"].press("Enter")
    one.waitForSelector("#problem:has-text('has not confirmed')"), until_shown(two, "Signed by crew-1", "only once")
    one.reload(), type_into(one, "Enter", text=""), wait_for(lambda: one.inputValue("#text") == "", interval=0.25)
    say(one, text="and the next"), until_shown(two, "Signed by crew-1", "and the next")
    assert [[text for _, text in lines(page)].count("only once") for page in (one, two)] == [1, 1]

    revocation = json.loads(shell("revoke", "--authority", folder / "authority", "crew-2", "--json").out)
    assert f"(period {revocation['effective_period']})" in two.innerText("#revoked:visible")
    before = lines(two)
    say(one, text="the new gate code")
    two.reload()
    assert "This key is revoked" in two.innerText("#revoked:visible") and two.isDisabled("#text")

    shell("subscribe", "--home", "home", "--key", folder / "dispatch.key", "--bus", relay, "--once")
    received = shell("receive", "--home", "home", "--once", "--require-signer", _public(folder, "crew-1")).out
    assert "onerror" in received and "the new gate code" in received
    assert lines(two) == before and one.isHidden("#revoked") and one.isHidden("#problem")

    # A key file, as Windows saves it, in the tab that was revoked.
    (shell.directory / "saved.key").write_text((folder / "dispatch.key").read_text(), encoding="utf-16", newline="\r\n")
    two.click("#leave"), two.waitForSelector("#welcome")
    two.setInputFiles("#key-file", folder / "authority/params.pub"), two.click("#load button")
    assert "found a parameters record" in two.innerText("#problem:visible")
    two.setInputFiles("#key-file", shell.directory / "saved.key"), two.click("#load button")
    two.waitForSelector("#chat"), until_shown(two, "Signed by crew-2", "for dispatch " + "w" * 200)
    say(two, text="from a file")
    wait_for(lambda: lines(one)[-1][1] == "from a file", interval=0.25)
    assert lines(one)[-1][0].startswith("Signed by an unknown key, ktsign1")
    assert not any(text.startswith("for dispatch") for _, text in lines(one))

    two.goto(links["crew-1"])
    assert "another tab" in two.innerText("#problem:visible")


def _public(folder, name):
    return SigningKey.load(folder / f"{name}.sign").public
