"""Bearer tokens: from an OAuth server by client credentials, or from a command that prints one."""

import base64
import http.client
import json
import logging
import re
import shlex
import ssl
import subprocess
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from dataclasses import field

from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import quoted, redacted
from keytide.runtime.children import run_and_capture
from keytide.runtime.forking import ProcessLock
from keytide.runtime.frozen import frozen
from keytide.schemas import limits

log = logging.getLogger("keytide.bus")

_TIMEOUT = 8
_BRIEFLY = 1
_UNKNOWN_LIFETIME = 60
_RENEW_AFTER = 0.7
"""Of a token's lifetime."""


@frozen
class _Token:
    text: str = field(repr=False)
    lifetime: float
    got_at: tuple[float, float] = field(default_factory=lambda: (time.monotonic(), time.time()))

    @property
    def age(self) -> float:
        """The steady timer stands still while a machine sleeps, and the clock can be set back."""
        return max(time.monotonic() - self.got_at[0], time.time() - self.got_at[1])


def _no_token(reason: str) -> UnavailableError:
    return UnavailableError(f"cannot get a token for Kafka: {reason}", public="cannot get a token for Kafka")


def _lifetime_of(token: str) -> float:
    """What a JWT says of itself. A command may print one that it has kept, so this goes by the clock."""
    with suppress(ValueError, IndexError, KeyError, TypeError):
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return min(float(claims["exp"]) - time.time(), float(claims["exp"]) - float(claims.get("iat", 0)))
    return _UNKNOWN_LIFETIME


def _from_command(command: str) -> _Token:
    try:
        words = shlex.split(command)
        result = run_and_capture(words, _TIMEOUT)
    except subprocess.TimeoutExpired:
        raise _no_token(f"the command did not end within {_TIMEOUT} s") from None
    except (OSError, ValueError, IndexError) as error:
        raise _no_token(f"cannot run the command: {explain_connection(error)}") from None
    if result.returncode:
        said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise _no_token(f"{words[0]} ended with status {result.returncode}: {quoted(said)}")
    text = result.stdout.decode(errors="replace").strip()
    return _Token(text, _lifetime_of(text))


def _from_server(access: Access, url: str) -> _Token:
    form = {"grant_type": "client_credentials"} | ({"scope": access.oauth_scope} if access.oauth_scope else {})
    login = ":".join(urllib.parse.quote_plus(part or "") for part in (access.username, access.password))
    request = urllib.request.Request(url, urllib.parse.urlencode(form).encode(), {"Accept": "application/json"})
    request.add_unredirected_header("Authorization", "Basic " + base64.b64encode(login.encode()).decode())
    try:
        context = ssl.create_default_context()
        if access.ca_file:
            context.load_verify_locations(access.ca_file)
        with urllib.request.urlopen(request, timeout=_TIMEOUT, context=context) as response:
            answer = json.loads(response.read(limits.MIB))
        text = str(answer["access_token"])
        return _Token(text, float(answer.get("expires_in") or _lifetime_of(text)))
    except urllib.error.HTTPError as error:
        raise _no_token(f"{redacted(url)} answered {error.code}; check the client's id and secret") from None
    except OSError as error:
        raise _no_token(f"{redacted(url)}: {explain_connection(error)}") from None
    except http.client.HTTPException:
        raise _no_token(f"the answer of {redacted(url)} was cut off, or is not HTTP") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise _no_token(f"{redacted(url)} did not answer with a token") from None


class Tokens:
    """Keeps one token, and renews it before it expires. While it holds, no one waits long for the next."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._lock = ProcessLock()
        self._token: _Token | None = None
        self._renewing: threading.Thread | None = None

    def _fetch(self) -> _Token:
        url, command = self._access.oauth_token_url, self._access.oauth_token_command
        token = _from_server(self._access, url) if url else _from_command(command or "")
        if not re.fullmatch(r"[\x21-\x7e]+", token.text):
            raise _no_token("what came is not one token on one line")
        return token

    def _renew(self) -> None:
        try:
            self._token = self._fetch()
        except UnavailableError as error:
            log.warning("%s; using the last one while it lasts", error)

    def current(self) -> str:
        with self._lock:
            token = self._token
            if token is None or token.age >= token.lifetime:
                token = self._token = self._fetch()
            elif token.age >= token.lifetime * _RENEW_AFTER and not (self._renewing and self._renewing.is_alive()):
                self._renewing = threading.Thread(target=self._renew, name="token", daemon=True)
                self._renewing.start()
                self._renewing.join(_BRIEFLY)
            return (self._token or token).text

    def forget(self) -> None:
        self._token = None
