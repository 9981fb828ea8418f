"""`status` and `plan`."""

import sys
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from keytide.cli.console import options
from keytide.cli.console.terminal import show_rows, to_json
from keytide.reporting.errors import InputError, RevokedError, UnavailableError
from keytide.reporting.text import byte_size, counted, quoted
from keytide.schemas.periods import format_duration, format_runs, parse_duration

if TYPE_CHECKING:
    from keytide.subscriber import SecretStatus

_BLOCKS = "▁▂▃▄▅▆▇█"
_WIDTH = 64
_NOT_COUNTED = "not counting TLS, secrets or mail"


def _bars(values: list[int]) -> str:
    return "".join(_BLOCKS[value * 7 // max(values)] if value else "·" for value in values)


def _key_fault(directory: str) -> str | None:
    """After a rotation, whether this directory lacks the new key. A locked one is not asked for."""
    from keytide.authority import Authority

    with Authority.open(directory) as authority, suppress(InputError):
        try:
            if authority.ledger.head().generation > 1:
                _ = authority.master
        except UnavailableError as error:
            return str(error)
    return None


def _authority_status(directory: str, as_json: bool) -> int:
    from keytide.authority.service.status import read_status, take_census
    from keytide.cli.authority.unlocking import open_authority

    with open_authority(directory) as authority:
        found, key_fault = read_status(authority.ledger), _key_fault(directory)
        census, tickets = take_census(authority.ledger), sum(each.state == "open" for each in authority.tickets())
    unwrapped = census.unwrapped
    rows, strip = found.rows(), [0] * min(_WIDTH, found.capacity)
    for first, _, count in found.revoked_ranges:
        strip[first * len(strip) // found.capacity] += count
    if census.devices > census.names:
        rows.append(("Devices", f"{census.devices:,}, of {counted(census.names, 'name')}"))
    if tickets:
        rows.append(("Open tickets", f"{tickets:,}"))
    if unwrapped:
        risk = "whoever has an old master key can open their handovers, and --stolen leaves them behind"
        rows.append(("Without --wrap-to", f"{counted(unwrapped, 'holder')}; {risk}"))
    if found.updates:
        rows.append(("Update sizes", _bars([update.size for update in found.updates[-_WIDTH:]])))
    if key_fault:
        rows.append(("Master key", key_fault))
    is_well = found.healthy and not key_fault
    if as_json:
        print(
            to_json(
                {
                    "healthy": is_well,
                    **asdict(found),
                    **asdict(census),
                    "open_tickets": tickets,
                    "master_key_fault": key_fault,
                }
            )
        )
    else:
        show_rows([*rows, ("Revoked ranges", _bars(strip))])
    return 0 if is_well else 1


def _secret_row(secret: "SecretStatus") -> tuple[str, str]:
    facts = [f"{quoted(secret.name)}: {secret.state}"]
    if secret.version:
        unit = next((unit for unit in (86400, 3600, 60) if (secret.age or 0) >= 2 * unit), 1)
        age = (secret.age or 0) // unit * unit
        facts.append(f"version {secret.version}, {format_duration(age) if age else '0s'} old")
    facts += [f"in {secret.path}"] if secret.path else []
    facts += [f"changes with period {secret.pending_period}"] if secret.pending_period and not secret.fault else []
    return "Secret", ", ".join(facts) + (f"; {secret.fault}" if secret.fault else "")


def _home_status(home: str, as_json: bool) -> int:
    from keytide.subscriber import Subscriber
    from keytide.subscriber.daemon.socket_client import daemon_runs

    with Subscriber.open(home) as subscriber:
        found, daemon = subscriber.status(), daemon_runs(subscriber.home.path)
    fault = found.rotation_fault or found.clock_fault or "behind: the current period's key has not come"
    state = "up to date" if found.up_to_date else fault
    if found.starts_with is not None and not found.clock_fault:
        state = f"waiting: this key starts with period {found.starts_with}"
    if found.revoked_from is not None:
        state = f"revoked from period {found.revoked_from}" + ("" if found.revoked_exactly else ", or earlier")
    if as_json:
        print(to_json({**asdict(found), "newest_period": found.newest_period, "daemon": daemon}))
    else:
        show_rows(
            [
                ("Name", f"{found.name} (leaf {found.leaf} of authority {found.authority})"),
                ("Generation", str(found.generation)),
                ("Groups", ", ".join(found.groups) or "none"),
                ("State", state),
                ("Current period", f"{found.current_period}, by this machine's clock"),
                ("Periods held", format_runs(found.periods) or "none"),
                ("Periods missing", format_runs(found.gaps) or "none"),
                ("Periods kept", f"the last {format_duration(found.keep)}" if found.keep else "all"),
                *([("Mail missed", found.missed_mail)] if found.missed_mail else []),
                ("Bus", found.bus + ", metered" * found.metered),
                *([("Rotations", f"would go unnoticed: {found.links_unknown}")] if found.links_unknown else []),
                ("Junk skipped", counted(found.junk, "record")),
                ("Daemon", "running" if daemon else "not running"),
                *map(_secret_row, found.secrets),
                *(("Publishing", fault) for fault in found.publishing_faults),
            ]
        )
    if found.revoked_from is not None:
        return RevokedError.exit_status
    return 0 if found.up_to_date and not found.secret_faults else 1


@click.command()
@options.authority(required=False, rivals=("home",))
@options.home(required=False, rivals=("directory",))
@options.as_json
def status(directory: str | None, home: str | None, as_json: bool) -> None:
    """Show the state of an authority or a home.

    The exit status suits a health check: 0 well, 4 revoked, and 1 if an update is over 30 s late, the clock is behind,
    or a secret is missing, stale or not applied.
    """
    if options.is_from_environment("directory") and options.is_from_environment("home"):
        raise click.UsageError("both KEYTIDE_AUTHORITY and KEYTIDE_HOME are set; choose with --authority or --home")
    options.exactly_one(authority=directory, home=home)
    sys.exit(_authority_status(directory, as_json) if directory else _home_status(home or "", as_json))


@click.command()
@click.option("--fleet", type=click.IntRange(1), required=True, metavar="N", help="Working devices.")
@click.option("--revoked", type=click.IntRange(0), default=0, metavar="N", help="Keys ever revoked, at random.")
@click.option("--period-length", default="1h", metavar="LENGTH", help="Default: 1h.")
@click.option("--scheme", type=click.Choice(["sxdh", "dlin"]), default="sxdh", help="Default: sxdh.")
@click.option("--partitions", type=int, default=8, metavar="N", help="Default: 8.")
@click.option("--retention", default="30d", metavar="LENGTH", help="Default: 30d.")
@options.mailboxes(default=0)
@options.as_json
def plan(
    fleet: int,
    revoked: int,
    period_length: str,
    scheme: str,
    partitions: int,
    retention: str,
    mailboxes: int,
    as_json: bool,
) -> None:
    """Work out update size, traffic, storage and compute time."""
    from keytide.authority.plan import plan as work_out

    length = parse_duration(period_length)
    found = work_out(
        fleet,
        revoked,
        length,
        scheme=scheme,
        partitions=partitions,
        retention=parse_duration(retention),
        mailboxes=mailboxes,
    )
    if as_json:
        return print(to_json(found))
    here = f"on this machine's {counted(found.cores, 'core')}"
    slow = "; that is too slow for this period length" if found.update_seconds > length / 2 else ""
    show_rows(
        [
            ("Capacity", f"{found.capacity:,} leaves"),
            ("One update", f"{counted(found.cover_nodes, 'node')}, {byte_size(found.update_bytes)}"),
            ("Published each day", byte_size(found.published_bytes_per_day)),
            ("Topic storage", f"{byte_size(found.topic_bytes)} for each replica"),
            ("A device on Kafka", f"{byte_size(found.kafka_bytes_per_device_day)} a day"),
            ("A device on a relay", f"{byte_size(found.relay_bytes_per_device_day)} of updates a day"),
            ("Its month, with polls", f"{byte_size(found.http_bytes_per_device_month)} down, {_NOT_COUNTED}"),
            ("The same with --metered", f"{byte_size(found.metered_bytes_per_device_month)} down, {_NOT_COUNTED}"),
            ("Computing an update", f"{found.update_seconds:,.2f} s {here}{slow}"),
            ("Computing all keys", f"{found.enrolment_seconds:,.0f} s {here}"),
            ("A rotation", f"{found.rotation.describe(length)}; it computes all keys again"),
            ("A receiver", f"downloads and tries {found.mail_share:.2%} of the mail to names, and all mail to groups"),
            ("A recipient", f"hides among {counted(found.hidden_among, 'name')}"),
        ]
    )
