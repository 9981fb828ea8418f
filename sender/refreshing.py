"""Brings a sender's file up to date along the links."""

import logging
import os
import time
from pathlib import Path

from keytide.bus.opening import open_feed
from keytide.reporting.errors import InputError, UnavailableError, explain
from keytide.runtime.loops import run_blocking
from keytide.schemas.rotation.lineage import Lineage
from keytide.sender.following import Following, Look, check_is_recent
from keytide.storage.locks import alone_in
from keytide.storage.outputs import Contents, is_stream, open_output
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.sender")


def _save(params: StrPath, lineage: Lineage, trust: str | None = None) -> Lineage:
    """The file is read again, since another process may have added a link meanwhile."""
    with alone_in(Path(os.path.realpath(params)).parent, lambda: None):
        stored = Lineage.load(params)
        merged = stored.extended(lineage.records, trust)
        if merged != stored:
            with open_output(params, Contents.PARAMETERS, replace=True) as file:
                file.write(merged.to_text())
    return merged


def remember(params: StrPath, lineage: Lineage) -> None:
    """Adds the links that a sender has learnt to its file, so that no server can withhold them later."""
    if Path(params).with_name("master.key").exists():
        return  # An authority's own file says what its registry says, and nothing that a bus does.
    try:
        if is_stream(params):
            raise InputError("it is not a file")
        _save(params, lineage)
    except (InputError, OSError) as error:
        log.warning(
            "%s is out of date, and what was learnt cannot be saved there (%s); replace it with the authority's",
            os.fspath(params),
            explain(error),
        )


def refresh(params: StrPath, bus: StrPath, *, trust: str | None = None) -> Lineage:
    """Brings a sender's `params.pub` up to date after a rotation.

    Args:
        params: The file, which is rewritten.
        bus: Kafka, a relay's or a site's address, or the path of an embedded bus.
        trust: Of two rival links, the fingerprint that the right one leads to.

    Raises:
        InputError: The file or `trust` is not acceptable.
        AlarmError: Two links lead from one generation. The file then notes that, and nothing more is encrypted with it.
        UnavailableError: It cannot be told that there is no later link.
    """
    known = Lineage.load(params)

    async def fetch() -> Look:
        feed = open_feed(bus, known.base)
        following = Following(feed)
        try:
            look = await following.look(known, trust)
        finally:
            await feed.close()
        if (unknown := following.links.unknown) and not unknown.is_usual:
            raise UnavailableError(f"cannot tell whether {os.fspath(params)} is up to date: {unknown.reason}")
        for reason in look.lineage.unrecognised(following.links.offered)[:3]:
            log.warning("passed over a record: %s", reason)
        return look

    look = run_blocking(fetch())
    lineage = known if look.lineage == known else _save(params, look.lineage, trust)
    lineage.check_no_alarm()
    check_is_recent(look, time.time())
    return lineage
