"""What `enroll`, `revoke` and `ticket` share: who acts, near or remote, and the list of names."""

from contextlib import AbstractContextManager

import click

from keytide.authority import Authority, Operator
from keytide.authority.enrolment.name_list import NameList, read_name_list
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import say
from keytide.runtime.frozen import frozen

who_options = options.combined(
    options.authority(required=False, rivals=("operator_key",)),
    click.option(
        "--operator-key",
        type=options.INPUT,
        metavar="FILE",
        help="Send a signed command instead. Needs --params and --bus.",
    ),
    options.params(required=False, needs="operator_key"),
    click.option("--bus", metavar="URL", help="Kafka, an embedded bus's path, or a relay that takes commands."),
    click.option(
        "--timeout", type=options.NumberRange(0, 86400), default=30, help="Seconds to wait for a receipt. Default: 30."
    ),
)
shared_options = options.combined(
    who_options,
    click.option("--device", metavar="LABEL", help="One of the name's devices. The one with no label is `default`."),
    click.option(
        "--from",
        "source",
        type=options.INPUT,
        metavar="FILE",
        help="A list of names, or a CSV, .xlsx or .ods with a name column.",
    ),
    click.option("--column", metavar="HEADING", help="The column that holds the names."),
    click.option("--device-column", metavar="HEADING", help="The one with devices' labels. Default: device label."),
    click.option("--no-header", is_flag=True, help="Every line of the file is one name."),
    click.option("--encoding", metavar="NAME", help="The file's code page, if it is not Unicode."),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if a spreadsheet has several."),
    click.option("--dry-run", is_flag=True, help="Check, and change nothing."),
)


@frozen
class Who:
    directory: str | None
    operator_key: str | None
    params: str | None
    bus: str | None
    timeout: float

    def __post_init__(self) -> None:
        options.exactly_one(authority=self.directory, operator_key=self.operator_key)
        if not bool(self.operator_key) == bool(self.params) == bool(self.bus):
            raise click.UsageError("--operator-key, --params and --bus go together")

    def operator(self) -> Operator:
        start_logging()
        return Operator(self.params or "", self.bus or "", self.operator_key or "", timeout=self.timeout)

    def open(self) -> AbstractContextManager[Authority | Operator]:
        return open_authority(self.directory) if self.directory else self.operator()


@frozen
class Shared(Who):
    device: str | None
    source: str | None
    column: str | None
    device_column: str | None
    no_header: bool
    encoding: str | None
    sheet: str | None
    dry_run: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.operator_key and self.dry_run:
            raise click.UsageError("--dry-run needs --authority")

    def names(self) -> NameList | None:
        if self.source is None:
            return None
        names = read_name_list(
            self.source,
            column=self.column,
            header=not self.no_header,
            encoding=self.encoding,
            sheet=self.sheet,
            device_column=self.device_column,
        )
        for note in names.notes:
            say(f"{names.source}: {note}")
        return names
