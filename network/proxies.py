"""The proxy that the environment names for an address, read as curl reads it."""

import urllib.request
from urllib.parse import urlsplit

from keytide.reporting.errors import InputError
from keytide.reporting.text import quoted, redacted


def proxy_for(url: str) -> str | None:
    place, proxies = urlsplit(url), urllib.request.getproxies_environment()
    proxy = proxies.get(place.scheme, "").strip()
    if not proxy or urllib.request.proxy_bypass_environment(place.netloc.rpartition("@")[2]):  # type: ignore[attr-defined]
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not proxy.startswith(("http://", "https://")):
        raise InputError(f"the proxy {quoted(redacted(proxy))} in {place.scheme}_proxy is not an HTTP proxy")
    try:
        _ = urlsplit(proxy).port
    except ValueError:
        raise InputError(f"the proxy in {place.scheme}_proxy has no valid port") from None
    return proxy
