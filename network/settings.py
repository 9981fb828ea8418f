"""TLS and credentials for Kafka, Redis and relays, for every role.

They come from the first of `$KEYTIDE_CONFIG`, `keytide.toml` in the authority or home directory,
and `~/.config/keytide/keytide.toml`. A variable such as `KEYTIDE_KAFKA_PASSWORD` overrides the file.
All of it is read again while a process runs, so a renewal needs no restart.
"""

import hashlib
import os
import re
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import field, replace
from pathlib import Path
from typing import Any

from keytide.reporting.errors import InputError, explain
from keytide.reporting.text import redacted
from keytide.runtime.frozen import frozen
from keytide.runtime.reloading import Reloading
from keytide.schemas.periods import format_time
from keytide.storage.config_file import read_config, settings_file
from keytide.storage.files import expanded, is_ordinary, read_limited, read_secret, without_line_ends
from keytide.storage.toml_file import read_toml

_TLS = ("ca_file", "cert_file", "key_file")
_LOGIN = ("username", "password", "password_file")
_OAUTH = ("oauth_token_url", "oauth_scope", "oauth_token_command", "oauth_extensions")
_SECTIONS = {
    "kafka": ("tls", *_TLS, "sasl_mechanism", *_LOGIN, *_OAUTH),
    "redis": (*_TLS, *_LOGIN, "sentinel_password"),
    "relay": (*_TLS, "token", "token_file"),
}
_TYPES = {f"{section}.{key}": bool if key == "tls" else str for section, keys in _SECTIONS.items() for key in keys}
_SECRETS = {"password", "token", "sentinel_password"}
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")


@frozen
class Access:
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    sasl_mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    oauth_token_url: str | None = None
    oauth_scope: str | None = None
    oauth_token_command: str | None = field(default=None, repr=False)
    oauth_extensions: str | None = None
    token: str | None = field(default=None, repr=False)
    sentinel_password: str | None = field(default=None, repr=False)
    tls_digest: bytes = field(default=b"", repr=False)
    """Of the TLS files, so that this differs once they have been renewed."""
    source: "Callable[[], Access] | None" = field(default=None, repr=False, compare=False)

    def current(self) -> "Access":
        """As the files say now. It is the same object for as long as they stay the same."""
        return self.source() if self.source else self

    def ssl_context(self) -> ssl.SSLContext:
        """Always checks the server's certificate and name."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            files = ", ".join(filter(None, (self.ca_file, self.cert_file, self.key_file)))
            raise InputError(f"cannot load the TLS files {files}: {explain(error)}") from None
        return context


def explain_connection(error: BaseException) -> str:
    """Without any proxy's password. A certificate's dates are judged by this machine's clock, so that is named."""
    cause = redacted(str(error) if "certificate" in str(error) else explain(error))
    if "certificate is not yet valid" in cause or "certificate has expired" in cause:
        return f"{cause}; this machine's clock says {format_time(time.time())}"
    return cause


@frozen
class Settings:
    kafka: Access
    redis: Access
    relay: Access


def _from_file(directory: Path | None) -> dict[str, Any]:
    if (path := settings_file(directory)) is None:
        return {}
    return {
        key: str(path.parent / os.path.expanduser(value)) if key.endswith("_file") else value
        for key, value in read_toml(path, _TYPES, read_config(path).settings).items()
    }


def _check_sasl(values: dict[str, Any]) -> None:
    has_login, url = values.keys() >= {"username", "password"}, values.get("oauth_token_url")
    if values["sasl_mechanism"] != "OAUTHBEARER":
        if values["sasl_mechanism"] not in _MECHANISMS or not has_login:
            raise InputError(
                f"SASL needs kafka.username, kafka.password and kafka.sasl_mechanism ({', '.join(_MECHANISMS)})"
            )
    elif bool(url) == ("oauth_token_command" in values) or (url and not has_login):
        raise InputError(
            "OAUTHBEARER needs either kafka.oauth_token_command, or kafka.oauth_token_url with the client's id and "
            "secret as kafka.username and kafka.password"
        )
    elif url and not re.match(r"https://|http://(localhost|127\.0\.0\.1|\[::1\])[:/]", url):
        raise InputError("kafka.oauth_token_url must be https://, since the client's secret is sent there")


def _digest_of(paths: Iterable[str]) -> bytes:
    digest = hashlib.sha256()
    for path in filter(is_ordinary, paths):
        with suppress(InputError):  # It is reported where the file is needed.
            digest.update(read_limited(path))
    return digest.digest()


def _access(section: str, stored: dict[str, Any]) -> Access:
    values = {key: stored[f"{section}.{key}"] for key in _SECTIONS[section] if f"{section}.{key}" in stored}
    given: dict[str, Any] = {
        key: value for key in _SECTIONS[section] if (value := os.environ.get(f"KEYTIDE_{section}_{key}".upper()))
    }
    if "tls" in given:
        if given["tls"].lower() not in ("true", "false", "1", "0"):
            raise InputError("KEYTIDE_KAFKA_TLS must be true or false")
        given["tls"] = given["tls"].lower() in ("true", "1")
    for secret in given.keys() & {"password", "token"}:
        values.pop(f"{secret}_file", None)
    values |= {key: expanded(value) if key.endswith("_file") else value for key, value in given.items()}
    for secret in ("password", "token"):
        if f"{secret}_file" in values:
            values[secret] = read_secret(values.pop(f"{secret}_file"))
    values |= {key: without_line_ends(values[key]) for key in values.keys() & _SECRETS}
    values["tls_digest"] = _digest_of(values[key] for key in _TLS if key in values)
    values.setdefault("tls", any(key in values for key in _TLS))
    if section == "kafka" and values.keys() & {"sasl_mechanism", "username", "password", *_OAUTH}:
        values["sasl_mechanism"] = values.get("sasl_mechanism", "").upper()
        _check_sasl(values)
    return Access(**values)


def _renewing(section: str, directory: Path | None) -> Access:
    last: Access | None = None

    def read() -> Access:
        nonlocal last
        access = _access(section, _from_file(directory))
        if last and access.tls and access != last:
            access.ssl_context()  # A certificate may be in place before its key.
        last = access
        return access

    source = Reloading(f"the settings for [{section}]", read)
    return replace(source(), source=source)


def load_settings(directory: Path | None = None) -> Settings:
    return Settings(*(_renewing(section, directory) for section in _SECTIONS))
