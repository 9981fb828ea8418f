"""Debian's Chromium and Firefox, headless, through Puppeteer in the Node process."""

import os
import shutil
from contextlib import contextmanager

_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Each process that a browser starts ahead, for its own toolbar or for a site, costs about a second.
_UNUSED = "SpareRendererForSitePerProcess,PreloadTopChromeWebUI,InitialWebUI,WebUIOmniboxPopup,WebUIOmniboxAimPopup"
_FEW_PROCESSES = {"dom.ipc.processPrelaunch.enabled": False, "fission.autostart": False, "dom.ipc.processCount": 1}


@contextmanager
def _launched(node, command, **options):
    path = shutil.which(command)
    assert path, f"{command} is missing; `make client-services` installs it"
    browser = node.launchBrowser(executablePath=path, **options)
    try:
        yield browser
    finally:
        browser.close()


def chromium(node):
    """Its sandbox does not start as root."""
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    return _launched(node, "chromium", args=[*_OFFLINE, f"--disable-features={_UNUSED}", *sandbox])


def firefox(node):
    return _launched(node, "firefox-esr", browser="firefox", extraPrefsFirefox=_FEW_PROCESSES)
