"""The chat page and its web application, in both browsers, with a relay that can be cut off."""

import http.client
import json
import threading
import time
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest

from examples.web_chat.application import GROUP, Application, Users, make_server
from keytide.authority import Operator
from keytide.relay import MessageLimits
from keytide.sender import SigningKey
from tests.clients.browser import chromium, firefox
from tests.clients.chat.tabs import PHONE, Tab
from tests.clients.joining.serving import proxied_relay, worker_for
from tests.harness.processes import wait_for

MARKUP = '<img src=x onerror="document.title=1"> <b>&amp;</b>'
PASSWORDS = {"crew-1": "first", "crew-2": "second"}
ADD_HISTORY = """indexedDB.databases().then(([{ name }]) => new Promise((done) => {
  indexedDB.open(name).onsuccess = ({ target: { result: database } }) => {
    const writing = database.transaction("entries", "readwrite");
    for (let i = 0; i < 10000; i++) {
      const line = { id: `${i}`, conversation: "", author: `crew-${i % 3}`, text: `line ${i}`, time: 1e12 + i * 1e5 };
      writing.objectStore("entries").put(JSON.stringify(line), `chat/line/${line.id}`);
    }
    writing.oncomplete = () => done(database.close());
  };
}))"""
# The longest time, in milliseconds, for which a timer could not run.
TIME_THE_FREEZES = """{
  let last = performance.now();
  window.longestFreeze = 0;
  setInterval(() => {
    longestFreeze = Math.max(longestFreeze, performance.now() - last);
    last = performance.now();
  }, 10);
}"""


class Chat:
    def __init__(self, stack, fleet):
        key = SigningKey.generate()
        fleet.authority.add_operator("chat", key.public, names="crew-*", groups=GROUP)
        self.fleet = fleet
        self.relay = stack.enter_context(proxied_relay(fleet, accept_messages=MessageLimits(members_of=GROUP)))
        stack.enter_context(worker_for(fleet))
        operator = stack.enter_context(Operator(fleet.params, fleet.bus_url, key))
        self.application = Application(operator, self.relay.url, Users(PASSWORDS))
        server = stack.enter_context(make_server(self.application))
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        stack.callback(server.shutdown)
        self.url = f"http://127.0.0.1:{server.server_port}/"

    def link_for(self, name):
        return f"{self.url}#{self.application.ticket_for(name)}"

    def on_the_bus(self):
        return self.fleet.records(self.fleet.topics.messages)


@pytest.fixture
def chat(make_fleet):
    with ExitStack() as stack:
        yield Chat(stack, make_fleet(clock=time.time, mailboxes=4))


@pytest.mark.parametrize("launch", [chromium, firefox])
def test_two_people_talk_through_outages_reloads_and_tabs(node, chat, launch):
    """One story, since starting a browser and joining are most of the cost."""
    with launch(node) as browser:
        home, away = browser.defaultBrowserContext(), browser.createBrowserContext()
        link = chat.link_for("crew-1")
        one, two = join(chat, home, away, link)
        talk(chat, one, two)
        write_while_cut_off(chat, one, two)
        if launch is chromium:  # These ask nothing more of a browser.
            lose_an_answer(chat, one, two)
            add_a_device(browser.createBrowserContext(), one, two)
        read_a_long_history(one, two)
        move_to_another_tab(chat, home, one, two)
        sign_out(one, link)
        if launch is chromium:
            switch_names(chat, away, two, link)
            follow_poor_links(chat, one)


def join(chat, home, away, link):
    one, two = Tab(home, link), Tab(away, chat.url)
    assert one.run("location.href") == chat.url
    two.sign_in("crew-2", "first"), two.shows("#problem", "The name or the password is wrong")
    two.sign_in("Crew-2", "second")
    for tab, name in ((one, "crew-1"), (two, "crew-2")):
        tab.shows("#name", name), tab.shows("#connection", "Connected")
        assert "ktticket" not in tab.run("JSON.stringify([location.href, sessionStorage, localStorage])")
    return one, two


def talk(chat, one, two):
    one.say(MARKUP), two.has("crew-1", MARKUP), one.has("crew-1", MARKUP)
    assert two.run("document.querySelectorAll('#log img, #log b').length") == 0
    # Whoever can write to the bus itself gets past the relay, and is shown as no one.
    chat.fleet.send(json.dumps({"id": "x", "time": 1e99, "text": "unsigned", "to": ""}).encode(), to="crew-1")
    chat.fleet.send(json.dumps({"id": "x", "time": 1, "text": "the same id"}).encode(), to="crew-1")
    one.turn_to("Not proven"), one.has("Author not proven", "the same id"), one.shows(".about", " · sent ")
    assert [text for _, text in one.lines()] == ["the same id", "unsigned"]
    one.turn_to("# room")

    two.fill("#text", "a draft"), two.turn_to("@ crew-1"), two.say(private := "private " + "w" * 200)
    (
        one.shows("nav button:nth-child(2) .badge", "1"),
        one.turn_to("@ crew-2"),
        one.has("crew-2", private),
        two.has("crew-2", private),
    )
    assert one.run("[document.documentElement, log].every((each) => each.scrollWidth <= innerWidth)")
    one.say("just for you"), one.has("crew-1", "just for you"), one.turn_to("# room"), two.turn_to("# room")
    assert two.run("text.value") == "a draft" and two.lines() == [("crew-1", MARKUP)]


def write_while_cut_off(chat, one, two):
    before = len(chat.on_the_bus())
    chat.relay.answer("POST", 503)
    one.say("first"), one.say("second"), one.has("crew-1", "second", is_unsent=True)
    one.shows("#connection", "Cannot send"), one.page.close()
    chat.relay.mend()
    # With no new mail, only a reading that starts over asks for a page.
    pages = chat.relay.count("/from/")
    two.run("dispatchEvent(new Event('online'))"), wait_for(lambda: chat.relay.count("/from/") > pages, seconds=15)
    two.say("third"), two.has("crew-2", "third")
    one.reopen()
    for tab in (one, two):
        tab.has("crew-1", "second"), tab.has("crew-2", "third")
        assert [text for _, text in tab.lines()[1:]] == ["first", "second", "third"]
    assert len(chat.on_the_bus()) == before + 3


def lose_an_answer(chat, one, two):
    one.turn_to("@ crew-2"), two.turn_to("@ crew-1")
    before = set(chat.on_the_bus())
    chat.relay.answer("POST", 502, is_passed_on=True)
    one.say("only once"), two.has("crew-1", "only once"), one.has("crew-1", "only once", is_unsent=True)
    one.page.reload(), chat.relay.mend(), one.has("crew-1", "only once")
    # One message for the recipient, and one for the author's devices.
    assert len(set(chat.on_the_bus()) - before) == 2 and two.lines().count(("crew-1", "only once")) == 1
    one.turn_to("# room"), two.turn_to("# room")


def add_a_device(elsewhere, one, two):
    one.click("#open-menu"), one.shows("#storage", "This browser")
    one.enter("#password-again", "wrong"), one.shows("#link-problem", "wrong")
    one.enter("#password-again", "first"), one.shows("#link")
    spare = Tab(elsewhere, one.run("link.value"))
    one.click("#close-menu"), spare.has("crew-1", "second")
    assert spare.lines() == one.lines()
    spare.turn_to("@ crew-2"), spare.has("crew-1", "just for you"), spare.turn_to("# room")
    spare.say("from the spare"), one.has("crew-1", "from the spare"), two.has("crew-1", "from the spare")
    spare.page.close()


def read_a_long_history(one, two):
    _, newest = one.lines()[-1]
    one.run(ADD_HISTORY), one.page.evaluateOnNewDocument(TIME_THE_FREEZES), one.page.bringToFront()
    one.page.reload(), one.has("crew-0", "line 9999"), one.has_in_view(newest)
    assert one.run("longestFreeze") < 2000 and len(one.lines()) < 200

    one.page.setViewport(PHONE | {"height": 340}), one.has_in_view(newest)  # As a keyboard does.
    two.say("above the keyboard"), one.page.bringToFront(), one.has_in_view("above the keyboard")

    one.until(
        "(log.scrollTop = 0), [...document.querySelectorAll('.text')].some((each) => each.innerText === 'line 9800')"
    )
    assert len(one.lines()) < 200
    one.click("#to-newest"), one.has_in_view("above the keyboard")


def move_to_another_tab(chat, home, one, two):
    second = Tab(home, chat.url)
    second.click("#use-here"), second.shows("#name", "crew-1"), one.shows("#elsewhere")
    two.say("to whichever tab"), second.page.close()
    one.has("crew-2", "to whichever tab")


def sign_out(one, link):
    # As a switch leaves it, if the tab is closed in the middle.
    hidden = one.databases()[0].replace("crew-1", "crew-2")
    one.run(f"new Promise((done) => indexedDB.open('{hidden}').onsuccess = (e) => done(e.target.result.close()))")
    one.click("#open-menu"), one.click("#leaving summary"), one.click("#sign-out button"), one.shows("#welcome")
    assert one.databases() == [] and one.run("sessionStorage.length + localStorage.length") == 0
    one.follow(link), one.shows("#problem", "This link has been used already"), one.shows("#welcome")
    wait_for(lambda: one.databases() == [])


def switch_names(chat, away, two, used_link):
    (former,), link = two.databases(), chat.link_for("crew-1")
    two.follow(link), two.shows("#switching", "Switch to crew-1?"), two.click("#stay"), two.shows("#name", "crew-2")
    two.follow(used_link), two.click("#switch"), two.shows("#problem", "This link has been used already")
    two.has("crew-2", "third"), two.fill("#text", "a private draft")

    other = Tab(away, link)
    other.click("#switch"), other.shows("#name", "crew-1"), two.shows("#elsewhere")
    wait_for(lambda: other.databases() == [former.replace("crew-2", "crew-1")])
    two.until("!JSON.stringify([sessionStorage, localStorage]).includes('crew-2')")
    assert two.lines() == []
    two.page.close(), other.page.close()


def follow_poor_links(chat, tab):
    ticket = chat.fleet.authority.create_ticket(chat.relay.url, name="guest").text
    tab.follow(f"{chat.url}%23{ticket}"), tab.shows("#problem", "cancel it"), tab.shows("#welcome")
    assert "ktticket" not in tab.run("JSON.stringify([location.href, sessionStorage])")

    # It is wrapped, and for a name that has neither the group nor a password.
    tab.follow(f"{chat.url}#{ticket[:40]}%20{ticket[40:80]}%0D%0A%3E%20{ticket[80:]}%20Regards%E2")
    tab.shows("#connection", "Not a member"), tab.shows("#shut-out", 'Ask for a link with the group "room"')
    tab.click("#open-menu"), tab.shows("#no-links", "have no password")
    assert tab.run("text.matches(':disabled')") and "Make link" not in tab.run("menu.innerText")


def test_a_ticket_that_reaches_the_server_is_neither_repeated_nor_logged(chat, capfd, caplog):
    for path in ("/%23ktticket_secret", "/%2523ktticket%5Fsecret", "/?from=mail%23ktticket_secret"):
        with closing(http.client.HTTPConnection(urlsplit(chat.url).netloc)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            assert (answer.status, answer.getheader("Location"), answer.read()) == (303, "/#link-exposed", b"")
    assert "ktticket" not in "".join(capfd.readouterr()) + caplog.text


def test_a_revoked_person_who_signs_in_is_told_whom_to_ask(chat):
    chat.fleet.authority.enroll("crew-1", chat.fleet.path / "crew-1.key"), chat.fleet.authority.revoke("crew-1")
    answer = chat.application.post_login(json.dumps({"name": "crew-1", "password": "first"}).encode())
    assert answer.status == 403 and answer.body.endswith(b"may have been revoked. Ask whoever runs this chat.")


def test_the_application_makes_no_ticket_without_the_password(chat):
    bodies = [b"", b"[]", b"\xff", b"[" * 4000, b'{"name": "crew-1"}', b'{"name": "crew-1", "password": 1}']
    assert {chat.application.post_login(body).status for body in bodies} == {400}
    logins = [("crew-1", ""), ("crew-1", "second"), ("crew-9", "first"), ("", ""), ("crew-1", "\ud800")]
    bodies = [json.dumps({"name": name, "password": password}).encode() for name, password in logins]
    assert {chat.application.post_login(body).status for body in bodies} == {403}
