"""Bearer tokens: from an OAuth server by client credentials, or from a command that prints one."""

import base64
import json
import logging
import re
import shlex
import ssl
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field

from keytide.network.settings import Access, explain_connection
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import quoted, redacted
from keytide.runtime.forking import ProcessLock
from keytide.schemas import limits

log = logging.getLogger("keytide.bus")

_TIMEOUT = 8
_UNKNOWN_LIFETIME = 60
_RENEW_AFTER = 0.7
"""Of a token's lifetime."""


@dataclass(frozen=True)
class _Token:
    text: str = field(repr=False)
    lifetime: float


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
        result = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT)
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
    except (ValueError, KeyError, TypeError, RecursionError):
        raise _no_token(f"{redacted(url)} did not answer with a token") from None


class Tokens:
    """Keeps one token, and renews it before it expires."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._lock = ProcessLock()
        self._token: _Token | None = None
        self._got_at = 0.0

    def _fetch(self) -> _Token:
        url, command = self._access.oauth_token_url, self._access.oauth_token_command
        token = _from_server(self._access, url) if url else _from_command(command or "")
        if not re.fullmatch(r"[\x21-\x7e]+", token.text):
            raise _no_token("what came is not one token on one line")
        return token

    def current(self) -> str:
        with self._lock:
            token, age = self._token, time.monotonic() - self._got_at
            if token and age < token.lifetime * _RENEW_AFTER:
                return token.text
            try:
                self._token, self._got_at = self._fetch(), time.monotonic()
            except UnavailableError as error:
                if not token or age >= token.lifetime:
                    raise
                log.warning("%s; using the last one while it lasts", error)
                return token.text
            return self._token.text

    def forget(self) -> None:
        self._token = None
