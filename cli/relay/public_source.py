"""Where `export` and `watch` read public records from."""

from pathlib import Path

import click

from keytide.cli.console import options

source_options = options.combined(
    options.authority(required=False, rivals=("params",)),
    options.params(required=False, rivals=("directory",)),
    options.bus(required=False),
)


def public_source(directory: str | None, params: str | None, bus: str | None) -> tuple[Path, str]:
    """The parameters' file and the bus. An authority's directory stands for both."""
    from keytide.authority.directory import PARAMS, Config

    if options.is_from_environment("directory") and options.is_from_environment("params"):
        directory, params = (None, params) if bus else (directory, None)
    options.exactly_one(authority=directory, params=params)
    if directory:
        return Path(directory, PARAMS), bus or Config.load(Path(directory)).bus_address(Path(directory))
    if not params or not bus:
        raise click.UsageError("--params needs --bus")
    return Path(params), bus
