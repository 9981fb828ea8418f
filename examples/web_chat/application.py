"""The chat's web application: it serves the page, and hands a ticket to a user whose password is right.

It holds no master key and sees no mail. Its operator key can only make tickets within that key's limits.
"""

import hashlib
import hmac
import json
import logging
import secrets
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from keytide.authority import Operator, canonical
from keytide.schemas.authority.ticket import PREFIX
from keytide.schemas.errors import InputError, KeytideError, RefusedError

log = logging.getLogger("chat")

GROUP = "room"
PAGE = Path(__file__).resolve().with_name("page")
SCRIPTS = PAGE.parents[2] / "build/web_chat"
_LOGIN_SIZE = 4096
_LINK_EXPOSED = "/#link-exposed"
"""There the page says that the link must be replaced."""


class Answer(NamedTuple):
    content_type: str
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    location: str | None = None


def _as_json(**fields: object) -> Answer:
    return Answer("application/json", json.dumps(fields).encode())


def _refusal(status: HTTPStatus, text: str) -> Answer:
    return Answer("text/plain", text.encode(), status)


def _no_device(error: KeytideError) -> Answer:
    """The error's own text is for an operator, and goes to the log."""
    if isinstance(error, RefusedError):
        text = "This account cannot add a device. Its access may have been revoked. Ask whoever runs this chat."
        return _refusal(HTTPStatus.FORBIDDEN, text)
    return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, "No device can be added just now. Try again later.")


class Users:
    """Stands in for the accounts and the login that your application has already."""

    def __init__(self, passwords: Mapping[str, str]) -> None:
        self._salt = secrets.token_bytes(16)
        self._hashes = {canonical(name): self._hash(name, password) for name, password in passwords.items()}
        self.names = list(self._hashes)

    def _hash(self, name: str, password: str) -> bytes:
        return hashlib.scrypt(password.encode(), salt=self._salt + canonical(name).encode(), n=2**14, r=8, p=1)

    def log_in(self, name: str, password: str) -> str | None:
        """The user's name in Keytide, if the password is theirs. Two accounts must never share one."""
        try:
            given = self._hash(name, password)
        except (InputError, UnicodeError):
            return None
        return canonical(name) if hmac.compare_digest(given, self._hashes.get(canonical(name), b"")) else None


@dataclass(frozen=True, repr=False)
class Login:
    name: str
    password: str


def _read_login(body: bytes) -> Login | None:
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        return None
    match fields:
        case {"name": str(name), "password": str(password)}:
            return Login(name, password)
    return None


class Application:
    """`relay` is the address at which browsers reach the relay."""

    def __init__(self, operator: Operator, relay: str, users: Users) -> None:
        self._operator, self._relay, self._users = operator, relay, users
        self._one_at_a_time = threading.Lock()
        self.policy = (
            "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; img-src data:; "
            f"connect-src 'self' {relay}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )
        self._files = {
            "/": Answer("text/html", (PAGE / "index.html").read_bytes()),
            "/style.css": Answer("text/css", (PAGE / "style.css").read_bytes()),
            "/chat.js": Answer("text/javascript", (SCRIPTS / "chat.js").read_bytes()),
            "/worker.js": Answer("text/javascript", (SCRIPTS / "worker.js").read_bytes()),
            "/room.json": _as_json(
                authority=operator.parameters.id,
                params=operator.lineage.to_text().decode(),
                relay=relay,
                group=GROUP,
                people=users.names,
            ),
        }

    def ticket_for(self, name: str, expires: str = "10m") -> str:
        """It enrols one device of that name: the first, or a further one."""
        with self._one_at_a_time:
            ticket = self._operator.create_ticket(
                self._relay, name=name, groups=GROUP, expires=expires, add_device=True
            )
        return ticket.text

    def get(self, path: str) -> Answer:
        if PREFIX in unquote(path):  # Some mail programs rewrite a link's `#` to `%23`.
            return Answer("text/plain", b"", HTTPStatus.SEE_OTHER, _LINK_EXPOSED)
        return self._files.get(path.partition("?")[0]) or _refusal(HTTPStatus.NOT_FOUND, "There is no such page.")

    def post_login(self, body: bytes) -> Answer:
        login = _read_login(body)
        if login is None:
            return _refusal(HTTPStatus.BAD_REQUEST, "Post a JSON object with a name and a password.")
        name = self._users.log_in(login.name, login.password)
        if name is None:
            return _refusal(HTTPStatus.FORBIDDEN, "The name or the password is wrong.")
        try:
            return _as_json(ticket=self.ticket_for(name))
        except KeytideError as error:
            log.warning("no ticket for %s: %s", name, error)
            return _no_device(error)


def make_server(application: Application, port: int = 0) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            self._send(application.get(self.path))

        def do_POST(self) -> None:
            size = self.headers.get("Content-Length", "")
            if self.path != "/ticket":
                self._send(_refusal(HTTPStatus.NOT_FOUND, "Only /ticket takes a post."))
            elif not size.isdecimal() or len(size) > 9 or int(size) > _LOGIN_SIZE:
                self._send(_refusal(HTTPStatus.BAD_REQUEST, f"A login has a length, of {_LOGIN_SIZE} bytes at most."))
            else:
                self._send(application.post_login(self.rfile.read(int(size))))

        def _send(self, answer: Answer) -> None:
            self.send_response(answer.status)
            self.send_header("Content-Type", f"{answer.content_type}; charset=utf-8")
            self.send_header("Content-Length", str(len(answer.body)))
            self.send_header("Content-Security-Policy", application.policy)
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header("Cache-Control", "no-store")
            if answer.location:
                self.send_header("Location", answer.location)
            self.end_headers()
            self.wfile.write(answer.body)

        def log_message(self, format: str, *arguments: object) -> None:
            """No request is logged, since a damaged link has its ticket in the path."""

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)
