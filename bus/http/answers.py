"""What came back from a relay, a cache or a static host, and who it was that answered."""

from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime

from keytide.reporting.text import printable
from keytide.runtime.frozen import frozen

_LONGEST_PAUSE = 3600
_LONGEST_ETAG = 128
_RELAY_HEADERS = ("Access-Control-Allow-Origin", "X-Content-Type-Options")


def is_page(body: bytes | bytearray) -> bool:
    """By its first sign, and not its type: hosts give files that they do not know any type."""
    return body[:256].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


@frozen
class Answer:
    status: int
    body: bytes
    server: str = ""
    """As it calls itself."""
    redirected_to: str | None = None
    proxy: str | None = None
    has_relay_headers: bool = False
    members_of: str | None = None
    """The group that a relay takes mail from."""
    etag: str = ""

    def author(self, url: str) -> str:
        """A relay gives its reasons as plain text, under headers of its own that a proxy passes on."""
        if self.has_relay_headers and self.body and not self.is_page and self.status not in (502, 504):
            return f"the relay {url}"
        is_to_be_named = self.server and not self.is_page  # `reason` names the server of a page.
        return f"the server at {url}" + (f" ({printable(self.server[:40])})" if is_to_be_named else "")

    @property
    def is_page(self) -> bool:
        """It is HTML, which some hosts send with any status for a file that they lack. A relay never does."""
        return is_page(self.body)

    @property
    def is_missing(self) -> bool:
        """An object store says 403 for a missing file to those who may not list it."""
        return self.status in (204, 403, 404, 410) or (self.status == 200 and self.is_page)

    @property
    def reason(self) -> str:
        said = "" if self.is_page else printable(self.body[:300].decode(errors="replace").strip())
        facts = []
        if self.is_page:
            kind = "a login page" if self.status in (401, 407, 511) else "a web page"
            facts.append(f"{kind} from {printable(self.server[:40])}" if self.server else kind)
        if self.redirected_to:
            facts.append(f"after a redirect to {printable(self.redirected_to[:200])}")
        if self.proxy:
            facts.append(f"through the proxy {self.proxy}")
        return (f"{self.status}: {said}" if said else str(self.status)) + (f" ({', '.join(facts)})" if facts else "")


def has_relay_headers(headers: Mapping[str, str]) -> bool:
    """Many servers send one of these. A proxy may change their values."""
    return all(name in headers for name in _RELAY_HEADERS)


def etag_in(headers: Mapping[str, str]) -> str:
    """Empty unless it is fit to be stored and sent back."""
    etag = headers.get("ETag", "")
    return etag if etag.isascii() and etag.isprintable() and len(etag) <= _LONGEST_ETAG else ""


def date_of(headers: Mapping[str, str]) -> float | None:
    """By the server's clock, in unix seconds."""
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        return parsedate_to_datetime(headers["Date"]).timestamp()
    return None


def retry_after(headers: Mapping[str, str]) -> float | None:
    """A date is taken against the server's own, since this machine's clock may be wrong."""
    text = headers.get("Retry-After", "").strip()
    if text.isascii() and text.isdigit() and len(text) < 10:
        return min(int(text), _LONGEST_PAUSE)
    with suppress(ValueError, TypeError, KeyError):
        pause = parsedate_to_datetime(text) - parsedate_to_datetime(headers["Date"])
        return min(max(pause.total_seconds(), 0), _LONGEST_PAUSE)
    return None
