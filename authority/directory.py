"""An authority's directory: `params.pub`, `master.key` and `authority.toml`."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Self

from keytide.authority.registry.opening import is_redis
from keytide.bus.address import normalize
from keytide.reporting.errors import InputError, RefusedError, about
from keytide.runtime.frozen import frozen
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import parse_duration
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.topics import Topics
from keytide.storage.files import expanded, is_there, read_limited
from keytide.storage.outputs import Contents, open_output, sync_directory, write_secret
from keytide.storage.streams import StrPath, is_same_file
from keytide.storage.toml_file import read_toml
from keytide.storage.versions import VERSION

PARAMS, MASTER, CONFIG = "params.pub", "master.key", "authority.toml"


@frozen
class Config:
    """Paths are relative to the directory."""

    bus: str = "bus.db"
    registry: str = "registry.db"
    retention: str = "30d"
    """How long updates and messages stay on the bus."""
    max_jump: str = "1d"
    """How overdue an update may be before sealing needs the operator's word."""
    accept_lossy_redis: bool = False
    replicas: int = 0
    """Of topics that are created. 0 is three, or as many as the cluster has brokers."""

    def __post_init__(self) -> None:
        normalize(self.bus)
        if "://" in self.registry and not is_redis(self.registry):
            raise InputError("a registry is redis://..., redis+sentinel://..., either with rediss, or a path")
        if not 0 <= self.replicas <= 100:
            raise InputError("replicas must be between 1 and 100")
        if not parse_duration(self.retention) or not parse_duration(self.max_jump):
            raise InputError("retention and max_jump must be at least 1s")

    @classmethod
    def load(cls, directory: Path) -> Self:
        if not is_there(directory / CONFIG):
            raise InputError(f"{directory} is not an authority (it has no {CONFIG}); `keytide init` makes one")
        values = read_toml(directory / CONFIG, {key: type(value) for key, value in asdict(cls()).items()})
        with about(directory / CONFIG):
            if not read_limited(directory / CONFIG).strip(b"\0 \r\n"):
                # The defaults would name another bus and another registry than the ones in use.
                raise InputError("it is empty; put back a copy, or make a new directory with `keytide restore`")
            return cls(**values)

    def to_text(self) -> bytes:
        values = {"version": VERSION, **asdict(self)}
        if not self.replicas:
            del values["replicas"]  # The first release refuses a setting that it does not know.
        return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in values.items()).encode()

    def placed(self, bus: StrPath | None, registry: StrPath | None) -> Self:
        """With a bus and a registry as the user gave them, relative to the working directory."""
        config = self if bus is None else replace(self, bus=normalize(bus))
        if registry is None:
            return config
        if not os.fspath(registry):
            raise InputError("the registry's address is empty")
        return replace(
            config,
            registry=os.fspath(registry)
            if "://" in os.fspath(registry)
            else os.path.abspath(expanded(os.fspath(registry))),
        )

    def topics(self, parameters: Parameters | list[Parameters]) -> Topics:
        return Topics(parameters, parse_duration(self.retention), self.replicas or None)

    def bus_address(self, directory: Path) -> str:
        return normalize(self.bus if "://" in self.bus else directory / self.bus)


def save_lineage(directory: Path, lineage: Lineage) -> None:
    """Brings `params.pub` up to date."""
    with suppress(InputError):
        if Lineage.load(directory / PARAMS) == lineage:
            return
    with open_output(directory / PARAMS, Contents.PARAMETERS, replace=True) as file:
        file.write(lineage.to_text())


def check_is_no_part(output: StrPath, directory: Path, config: Config) -> None:
    """`--force` is for an old key or backup. It must not destroy the authority."""
    for name in (MASTER, PARAMS, CONFIG, config.registry, config.bus):
        if is_same_file(output, directory / name):
            raise InputError(f"{os.fspath(output)} is one of the authority's own files; choose another name")


@contextmanager
def new_directory(directory: Path, parameters: Parameters, stored_master: bytes, config: Config) -> Iterator[None]:
    """Writes the three files. If the block fails, all that was made is taken away again."""
    before = set(os.listdir(directory)) if directory.exists() else None
    if taken := sorted((before or set()) & {PARAMS, MASTER, CONFIG}):
        raise RefusedError(f"{directory} already holds an authority ({taken[0]}); choose another directory")
    directory.mkdir(parents=True, exist_ok=True)
    # Of two that race, only one can make this file, and the other has nothing to take away.
    write_secret(directory / MASTER, stored_master)
    try:
        with open_output(directory / PARAMS, Contents.PARAMETERS) as file:
            file.write(parameters.to_text())
        write_secret(directory / CONFIG, config.to_text())
        sync_directory(directory.absolute().parent)
        yield
    except BaseException:
        if before is None:
            shutil.rmtree(directory)
        else:
            for name in set(os.listdir(directory)) - before:
                if name.startswith((PARAMS, MASTER, CONFIG, Config.bus, Config.registry)):
                    os.unlink(directory / name)
        raise
