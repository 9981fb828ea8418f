"""Headless Chromium, through Playwright in the Node process."""

import shutil
from contextlib import contextmanager

_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def chromium(node):
    path = shutil.which("chromium")
    assert path, "Chromium is missing; `make client-services` installs it"
    browser = node.launchChromium(executablePath=path, args=_OFFLINE)
    try:
        yield browser
    finally:
        browser.close()
