"""Writes the tree of files into a directory, for any static host.

Each file appears whole. A period enters the head after its files, and leaves it before them.
"""

import asyncio
import logging
import os
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from keytide.bus.base import Bus, scan
from keytide.bus.opening import open_bus
from keytide.bus.rotation.handovers import Directory
from keytide.relay.secrets.export import SiteSecrets
from keytide.relay.secrets.index import SecretIndex
from keytide.relay.store import Store
from keytide.reporting.errors import InputError, KeytideError
from keytide.runtime.retry import Retry
from keytide.schemas import site
from keytide.schemas.chunk import Chunk
from keytide.schemas.handover import Farewell, Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Moment, format_runs, is_relative, runs, to_seconds
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.topics import Topics
from keytide.storage.files import read_limited
from keytide.storage.locks import alone_in
from keytide.storage.outputs import Contents, open_output
from keytide.storage.streams import StrPath

log = logging.getLogger("keytide.site")

_LOOK_EVERY = 0.1
_LOOK_FOR_SECRETS_EVERY = 1
_READING, _LISTING = 0o044, 0o055


def _add_mode(place: Path | int, bits: int) -> None:
    with suppress(PermissionError):  # Some file systems have no modes.
        os.chmod(place, stat.S_IMODE(os.stat(place).st_mode) | bits)


def _make_directory(path: Path) -> None:
    for folder in reversed([path, *path.parents]):
        if not folder.exists():
            folder.mkdir(exist_ok=True)
            _add_mode(folder, _LISTING)
    if not path.stat().st_mode & _READING:
        log.warning(
            "only its owner has permission to read %s, so a web server that is another user will answer 403", path
        )


def _node_files(generation_id: str, chunk: Chunk) -> Iterator[tuple[str, bytes]]:
    """The path and the contents of each."""
    for node, vector in chunk.nodes:
        path = site.node_path(generation_id, range(chunk.period, chunk.period + 1), node)
        yield path, site.Series((vector,)).encode()


class _Writer:
    def __init__(
        self, directory: Path, store: Store, bus: Bus, since: Moment | None, *, prunes: bool, nodes: bool
    ) -> None:
        self._directory, self._store, self._bus = directory, store, bus
        self._since, self._prunes, self._has_nodes = since, prunes, nodes
        self.secrets = SiteSecrets(directory, SecretIndex(bus, lambda: store.lineage), self._put)
        self._periods: dict[str, set[int]] = {}
        self._handovers: set[str] = set()
        self._copied: set[Directory] = set()
        """Those whose records this run has written, or found in place."""
        self._params: bytes | None = None
        self._written: site.Head | None = None
        if (directory / site.HEAD).exists():
            with suppress(InputError):  # One that a power cut has emptied is written afresh.
                self._written = site.Head.decode(read_limited(directory / site.HEAD))
        if self._written:
            if self._written.authority != store.parameters.id:
                raise InputError(f"{directory} holds the site of another authority")
            self._periods = {name: self._whole(name) for name in self._written.periods if name.isalnum()}
            self._forget_what_is_damaged()
            self._bring_the_nodes_level()
            self._handovers = {name for name in self._written.handovers if name.isalnum()}

    def _whole(self, generation_id: str) -> set[int]:
        """The last index of a period is the last of its files to be written."""
        last = f"*/{self._store.parameters.partitions - 1}.json"
        folders = (path.parent.name for path in (self._directory / site.UPDATES / generation_id).glob(last))
        return {int(name) for name in folders if name.isdecimal()}

    def _is_intact(self, parameters: Parameters, period: int) -> bool:
        name = parameters.generation_id
        try:
            for partition in range(parameters.partitions):
                leaves = parameters.layout.leaves(partition)
                reached = leaves.start
                for leaf in site.decode_index(read_limited(self._directory / site.index_path(name, period, partition))):
                    chunk = Chunk.verify(
                        read_limited(self._directory / site.chunk_path(name, period, leaf)), parameters
                    )
                    if chunk.period != period or chunk.first_leaf != leaf or leaf > reached:
                        return False
                    reached = chunk.end_leaf
                if reached != leaves.stop:
                    return False
        except InputError:
            return False
        return True

    def _forget_what_is_damaged(self) -> None:
        """It is then written again, if the bus still has it."""
        for parameters in (each.parameters for each in self._store.lineage.generations):
            periods = self._periods.get(parameters.generation_id, set())
            if damaged := sorted(period for period in periods if not self._is_intact(parameters, period)):
                log.warning("the site's files are damaged in these periods: %s", format_runs(runs(damaged)))
                periods.difference_update(damaged)

    def _bring_the_nodes_level(self) -> None:
        """A site that has nodes keeps getting them, and one that is to have them gets them for its old periods too."""
        folders = [
            (name, self._directory / site.UPDATES / name / str(t))
            for name in self._periods
            for t in self._periods[name]
        ]
        self._has_nodes = self._has_nodes or any(any(folder.glob("*.node")) for _, folder in folders)
        for name, folder in folders if self._has_nodes else ():
            for path in folder.glob("*.chunk"):
                with suppress(InputError):  # Only those that an index names have been checked.
                    self._put_missing_nodes(name, Chunk.decode(read_limited(path)))

    def _put_missing_nodes(self, generation_id: str, chunk: Chunk) -> None:
        for path, data in _node_files(generation_id, chunk):
            file = self._directory / path
            if not file.exists() or not file.stat().st_size:  # A power cut can leave one empty.
                self._put(path, data, durable=False)

    def _put(self, path: str, data: bytes, *, durable: bool = True) -> None:
        """Whoever may read the site's directory may read all that is in it, whatever the umask."""
        with suppress(InputError):
            if read_limited(self._directory / path) == data:
                return
        mode = self._directory.stat().st_mode
        for folder in reversed(Path(path).parents[:-1]):
            with suppress(FileExistsError):
                (self._directory / folder).mkdir()
                _add_mode(self._directory / folder, mode & _LISTING)
        with open_output(self._directory / path, Contents.PUBLIC, replace=True, durable=durable) as file:
            _add_mode(file.fileno(), mode & _READING)
            file.write(data)

    def _oldest_wanted(self) -> int:
        """An offset counts back from the newest update at the latest, so a clock that is ahead prunes nothing early."""
        schedule, newest = self._store.parameters.schedule, self._store.newest_period() or 0
        if self._since is None:
            return 0
        now = min(max(time.time(), schedule.start(newest)), schedule.start(newest + 1) - 1)
        return schedule.period_at(to_seconds(self._since, now)) if newest or not is_relative(self._since) else 0

    def _put_chunk(self, generation_id: str, data: bytes) -> None:
        chunk = Chunk.decode(data)
        for path, node in _node_files(generation_id, chunk) if self._has_nodes else ():
            self._put(path, node, durable=False)  # A device can do without it.
        self._put(site.chunk_path(generation_id, chunk.period, chunk.first_leaf), data)

    async def _write_period(self, parameters: Parameters, period: int) -> bool:
        indexes = [self._store.index(parameters, period, number) for number in range(parameters.partitions)]
        if None in indexes:
            return False
        for leaf in (leaf for index in indexes for leaf in index or ()):
            data = await self._store.chunk(parameters, period, leaf)
            if data is None:
                return False  # It has just aged out.
            await asyncio.to_thread(self._put_chunk, parameters.generation_id, data)
        for partition, index in enumerate(indexes):
            self._put(site.index_path(parameters.generation_id, period, partition), site.encode_index(index or ()))
        return True

    async def _write_for_leaves(self, kind: Kind, new: Parameters) -> bool:
        """Whether all of them are in the site. Not while the bus lacks some."""
        feed, topic = self._store.feed, Topics(new).handovers
        directories = feed.directories(new, kind)
        if directories and directories[0] in self._copied:
            return True
        if not await feed.has_all(kind, new):
            return False
        async for records in scan(self._bus, topic, 0, await self._bus.bounds(topic, 0)):
            for record in records:
                if genuine := kind.genuine(record.value, new):
                    path = site.handover_path(new.generation_id, genuine.old_leaf, kind.KIND)
                    await asyncio.to_thread(self._put, path, record.value)
        self._copied.add(directories[0])
        return True

    def _write_head(self, offered: site.Head, lineage: Lineage) -> site.Head:
        periods = {name: runs(sorted(self._periods.get(name, ()))) for name in offered.periods}
        handovers = tuple(sorted(self._handovers.intersection(offered.periods)))
        head = replace(offered, periods=periods, lineage=len(lineage.records), handovers=handovers)
        if (params := lineage.to_text()) != self._params:
            self._put(site.PARAMS, params)
            self._params = params
        if head != self._written:
            self._put(site.HEAD, head.encode())
            self._written = head
        return head

    def _prune(self, offered: site.Head, lineage: Lineage) -> None:
        oldest = self._oldest_wanted()
        on_the_bus = [held[0].start for held in offered.periods.values() if held]
        if self._since is None and on_the_bus and self._store.has_read_all and self._store.has_dropped_records:
            oldest = min(on_the_bus)
        gone, needed = [], self.secrets.periods
        for name, periods in self._periods.items():
            old = {period for period in periods if period < oldest} - needed
            gone += [Path(site.UPDATES, name, str(period)) for period in old]
            self._periods[name] = periods - old
        self._write_head(offered, lineage)
        for folder in gone:
            shutil.rmtree(self._directory / folder, ignore_errors=True)

    def _withdraw(self, offered: site.Head, lineage: Lineage) -> None:
        """Takes away what must not be served: an erased generation's handovers, and what only a thief has signed."""
        erased = [new.parameters.generation_id for old, new in pairwise(lineage.generations) if old.erased]
        self._handovers.difference_update(erased)
        forged = []
        for generation in lineage.generations:
            name = generation.parameters.generation_id
            later = {period for period in self._whole(name) if not generation.is_believed_for(period)}
            self._periods.get(name, set()).difference_update(later)
            forged += [self._directory / site.UPDATES / name / str(period) for period in later]
        self._write_head(offered, lineage)
        for folder in forged:
            shutil.rmtree(folder)
        for name in erased:
            for path in (self._directory / site.HANDOVERS / name).glob(f"*.{Handover.KIND}"):
                path.unlink()

    async def catch_up(self) -> site.Head:
        """The newest period first."""
        offered, lineage, oldest = self._store.head(), self._store.lineage, self._oldest_wanted()
        if not lineage.alarm:
            await self.secrets.catch_up()  # First, or a device would take a secret that comes later for dated back.
        for parameters in (generation.parameters for generation in reversed(lineage.generations[1:])):
            await self._write_for_leaves(Farewell, parameters)
            if parameters.generation_id in offered.handovers and await self._write_for_leaves(Handover, parameters):
                self._handovers.add(parameters.generation_id)
        if any(not generation.can_be_served for generation in lineage.generations):
            self._withdraw(offered, lineage)
        needed = self.secrets.periods
        missing = [
            (period, generation.parameters)
            for generation in lineage.generations
            for run in offered.periods[generation.parameters.generation_id]
            for period in {*range(max(run.start, oldest), run.stop), *filter(run.__contains__, needed)}
            if period not in self._periods.get(generation.parameters.generation_id, ())
        ]
        for period, parameters in sorted(missing, key=lambda pair: pair[0], reverse=True):
            if await self._write_period(parameters, period):
                self._periods.setdefault(parameters.generation_id, set()).add(period)
                self._write_head(offered, lineage)
                log.info("wrote period %d", period, extra={"period": period})
        if self._prunes:
            self._prune(offered, lineage)
        return self._write_head(offered, lineage)


async def export_site(
    params: StrPath,
    bus: StrPath,
    directory: StrPath,
    *,
    since: Moment | None = None,
    follow: bool = False,
    settings: Path | None = None,
    nodes: bool = False,
) -> site.Head:
    """Writes the updates and the secrets as a tree of files, for any web server.

    Args:
        params: The authority's `params.pub`.
        bus: Kafka, or the path of an embedded bus.
        directory: Where the files go.
        since: Leave out earlier periods.
        follow: Keep it current until cancelled, and prune it by `since`, or else as the bus does.
        settings: Where to look for `keytide.toml`.
        nodes: Also write each node as a file, for devices on metered links. A site that has them keeps getting them.

    Returns:
        What the site now offers.

    Raises:
        InputError: The directory holds private keys, or another authority's site.
        AlarmError: Two links lead from one generation.
        UnavailableError: Without `follow`, the bus cannot be read.
    """
    lineage, path = Lineage.load(params), Path(directory)
    if (path / "master.key").exists() or (path / "home.db").exists():
        raise InputError(f"{path} holds private keys, and a site is public; choose a directory of its own")

    def refuse() -> None:
        raise KeytideError(f"another `keytide export` is writing to {path}")

    _make_directory(path)
    with alone_in(path, refuse):
        if (path / site.PARAMS).exists():  # A site never goes back, even if the bus has lost its links.
            with suppress(InputError):
                lineage = lineage.extended(Lineage.load(path / site.PARAMS).records)
        source = open_bus(bus, settings)
        store, retry = Store(lineage, source, retries=follow), Retry(log, enabled=follow)
        writer = _Writer(path, store, source, since, prunes=follow, nodes=nodes)
        reading = asyncio.create_task(store.run())
        written_for: site.Head | None = None
        secrets_due = 0.0
        try:
            while not reading.done():
                if store.has_read_all and not follow:
                    head = await writer.catch_up()
                    store.lineage.check_no_alarm()  # The site lacks all that lies beyond the fork.
                    return head
                if follow and store.is_up_with_the_bus and (offered := store.head()) is not written_for:
                    async with retry():
                        await writer.catch_up()
                        written_for = offered if store.has_read_all else None
                elif written_for and not store.lineage.alarm and time.monotonic() > secrets_due:
                    async with retry():
                        await writer.secrets.catch_up()
                    secrets_due = time.monotonic() + _LOOK_FOR_SECRETS_EVERY
                await asyncio.wait([reading], timeout=_LOOK_EVERY)
            fault = reading.exception()
            raise fault.exceptions[0] if isinstance(fault, BaseExceptionGroup) else fault or KeytideError("stopped")
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)
            await source.close()
