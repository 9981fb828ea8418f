"""Which client a request is counted for, also behind proxies."""

import ipaddress
import re
from contextlib import suppress


def client_of(peer: str, forwarded: list[str], proxies: int) -> str:
    """A client can put anything at the header's start, so it is read from the end."""
    hops = [hop.strip() for header in forwarded for hop in header.split(",")]
    address = hops[-proxies] if 0 < proxies <= len(hops) else peer
    # Some proxies add the client's port, which is new with each connection.
    if match := re.fullmatch(r"\[(.*)\](?::\d+)?|([^:]*):\d+", address):
        address = match[1] or match[2] or ""
    with suppress(ValueError):
        parsed = ipaddress.IPv6Address(address)
        # One subscriber line has a whole /64.
        return str(parsed.ipv4_mapped or ipaddress.ip_network((parsed, 64), strict=False))
    return address[:64]
