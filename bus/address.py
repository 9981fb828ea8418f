"""Where a bus is: `kafka://host:port[,host:port][/prefix]`, an `http(s)://` relay, or the path of an embedded bus."""

import os
import re

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted


def is_kafka(url: str) -> bool:
    return url.startswith("kafka://")


def is_relay(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def brokers(url: str) -> list[tuple[str, int]]:
    found = []
    for part in url.removeprefix("kafka://").partition("/")[0].split(","):
        match = re.fullmatch(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]+))(?::(\d{1,5}))?", part.strip())
        if not match or not 0 < int(match[3] or 9092) < 65536:
            raise InputError("a Kafka bus is kafka://host:port[,host:port]; credentials go in keytide.toml")
        found.append((match[1] or match[2], int(match[3] or 9092)))
    return found


def name_prefix(url: str) -> str:
    """What stands in front of every topic and group, as in `kafka://broker:9092/payments.`"""
    prefix = url.removeprefix("kafka://").rstrip("/").partition("/")[2] if is_kafka(url) else ""
    if not re.fullmatch(r"[A-Za-z0-9._-]{0,200}", prefix):
        raise InputError("the prefix in kafka://host:port/PREFIX is up to 200 letters, digits, dots, dashes and _")
    return prefix


def normalize(url: str | os.PathLike[str]) -> str:
    """The address in a form that means the same from any working directory."""
    url = os.fspath(url)
    if is_kafka(url):
        brokers(url)
        name_prefix(url)
    if is_kafka(url) or is_relay(url):
        return url.rstrip("/")
    if not url or "\0" in url or "://" in url or re.fullmatch(r"[\w.-]+:\d+(,.*)?|[^/]*:.*@.*|(kafka|https?):.*", url):
        shown = quoted(url.rpartition("@")[2])
        raise InputError(f"{shown} is not a bus; give kafka://host:port, a relay's http(s):// address, or a path")
    return os.path.abspath(os.path.expanduser(url))
