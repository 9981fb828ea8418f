"""What a home's user has chosen: its bus, whether the link is metered, and the identity that unwraps its keys."""

import os
from pathlib import Path

from keytide.storage.files import is_ordinary, read_again
from keytide.storage.streams import StrPath
from keytide.subscriber.home.notes import Note, Notes


class Choices:
    def __init__(self, notes: Notes, own_identity: Path) -> None:
        self._notes, self._own_identity = notes, own_identity
        self._bus_on_trial: str | None = None
        self._piped_identity: str | None = None

    @property
    def bus(self) -> str | None:
        """None for the one that the key names."""
        return self._bus_on_trial or self._notes.text(Note.BUS)

    def use_bus(self, address: str) -> None:
        self._notes.set(Note.BUS, address)
        self._bus_on_trial = None

    def try_bus(self, address: str | None) -> None:
        """This process follows it. It is remembered only by `confirm_bus`, so a slip does not cut the home off."""
        self._bus_on_trial = address

    def confirm_bus(self, address: str) -> None:
        """It has answered as this authority's."""
        if address == self._bus_on_trial:
            self.use_bus(address)

    @property
    def is_metered(self) -> bool:
        return bool(self._notes.number(Note.METERED))

    def set_metered(self, is_metered: bool) -> None:
        self._notes.set(Note.METERED, int(is_metered))

    @property
    def identity(self) -> str | None:
        """The file of the age or SSH key that unwraps its keys."""
        remembered = self._notes.get(Note.IDENTITY)
        if self._piped_identity:
            return self._piped_identity
        if isinstance(remembered, bytes):
            return os.fsdecode(remembered)
        # Found by its place, so that the home can be moved.
        return os.fspath(self._own_identity) if self._own_identity.exists() else None

    def use_identity(self, path: StrPath) -> None:
        if is_ordinary(path):
            self._notes.set(Note.IDENTITY, os.fsencode(os.path.abspath(path)))
        else:
            read_again(path)  # So that it is kept, for as long as this process runs.
            self._piped_identity = os.fspath(path)
