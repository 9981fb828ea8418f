"""The chat page in one tab, as a person uses it."""

import json

from tests.clients.node import NodeError
from tests.harness.processes import wait_for

PHONE = {"width": 360, "height": 640}
_LINES = """[...document.querySelectorAll('article')].map((line) => [
  line.querySelector('.author').textContent, line.querySelector('.text').textContent, line.matches('.unsent')
])"""


class Tab:
    def __init__(self, context, address):
        self._context, self._address = context, address
        self._open(address)

    def _open(self, address):
        self.page = self._context.newPage()
        self.page.setViewport(PHONE)
        self.page.goto(address)

    def reopen(self):
        self._open(self._address.partition("#")[0])

    def follow(self, link):
        self.page.bringToFront(), self.run(f"location.href = {json.dumps(link)}")

    def run(self, script):
        return self.page.evaluate(script)

    def until(self, script):
        """It outlasts a reload."""

        def holds():
            try:
                return self.run(script)
            except NodeError:
                return False

        try:
            return wait_for(holds, seconds=45, interval=0.15)
        except AssertionError:
            raise AssertionError(f"{script} is false; the page says: {self.run('document.body.innerText')}") from None

    def shows(self, selector, text=""):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        self.until(f"{found}.some((each) => each.checkVisibility() && each.textContent.includes({json.dumps(text)}))")

    def click(self, selector):
        self.page.bringToFront(), self.shows(selector), self.page.click(selector)

    def fill(self, selector, text):
        self.page.bringToFront(), self.shows(selector), self.page.focus(selector)
        self.run(f"document.activeElement.select(), document.execCommand('insertText', false, {json.dumps(text)})")

    def enter(self, selector, text):
        self.fill(selector, text), self.page["keyboard"].press("Enter")

    def sign_in(self, name, password):
        self.fill("#login", name), self.enter("#password", password)

    def turn_to(self, title):
        self.shows("nav button", title)
        self.run(f"[...conversations.children].find((each) => each.textContent.includes({json.dumps(title)})).click()")

    def say(self, text):
        self.enter("#text", text)

    def lines(self):
        return [(author, text) for author, text, _ in self.run(_LINES)]

    def has(self, author, text, *, is_unsent=False):
        wanted = json.dumps([author, text, is_unsent])
        self.until(f"{_LINES}.some((line) => JSON.stringify(line) === JSON.stringify({wanted}))")

    def has_in_view(self, text):
        self.until(f"""(() => {{
          const line = [...document.querySelectorAll('.text')].find((each) => each.textContent === {json.dumps(text)});
          const [box, frame] = [line, log].map((each) => each?.getBoundingClientRect());
          return box && box.top >= frame.top && box.bottom <= frame.bottom && frame.bottom < visualViewport.height;
        }})()""")

    def databases(self):
        return self.run("indexedDB.databases().then((all) => all.map(({ name }) => name))")
