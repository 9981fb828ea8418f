"""Reads that are refused, and files that have gone bad."""

import sqlite3
from contextlib import closing, contextmanager

import pytest

from keytide.bus.base import DeniedError
from keytide.bus.embedded import EmbeddedBus
from tests.harness.fleet import flipped


@contextmanager
def denied(*endings):
    """In this process, the embedded bus refuses these topics as a broker's ACL would."""

    def guarded(call):
        async def run(self, topic, *arguments, **options):
            if topic.name.endswith(endings):
                raise DeniedError(f"the bus denies access to {topic.name}")
            return await call(self, topic, *arguments, **options)

        return run

    with pytest.MonkeyPatch.context() as patch:
        for name in ("read", "bounds"):
            patch.setattr(EmbeddedBus, name, guarded(getattr(EmbeddedBus, name)))
        yield


def damage_updates(device, position=40):
    """Flips a bit in each update that the home has stored."""
    with closing(sqlite3.connect(device.home.path / "home.db")) as database, database:
        for (vector,) in database.execute("SELECT DISTINCT vector FROM updates").fetchall():
            database.execute("UPDATE updates SET vector = ? WHERE vector = ?", (flipped(vector, position), vector))
