"""Journal entries, as `audit` and `rotate --stolen` show them."""

from dataclasses import asdict

from keytide.cli.console.terminal import to_json
from keytide.schemas.authority.journal import Entry, Linked, Retired, Rotated
from keytide.schemas.codec.ed25519 import format_public_key
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_time
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.slots import generation_of, leaf_of


def _details(entry: Entry) -> dict[str, object]:
    match entry:
        case Rotated():
            new = Parameters.decode(entry.parameters)
            return {"generation": new.generation, "fingerprint": new.fingerprint, "holders": entry.holders}
        case Linked():
            link = Link.decode(entry.link)
            return {"generation": link.parameters.generation, "first_period": link.first_period, "stolen": link.stolen}
        case Retired():
            retirement = Retirement.decode(entry.retirement)
            return {"generation": retirement.generation, "period": retirement.from_period, "erased": retirement.erased}
    details = {name: value for name, value in asdict(entry).items() if name not in ("time_ms", "actor", "run")}
    if "key" in details:
        details["key"] = format_public_key(details["key"])
    if "slot" in details:
        slot = details.pop("slot")
        details |= {"generation": generation_of(slot), "leaf": leaf_of(slot)}
    if slots := details.pop("slots", ()):
        details["leaves"] = {generation_of(slot): leaf_of(slot) for slot in slots}
    return details


def entry_row(revision: int, entry: Entry) -> dict[str, object]:
    time = format_time(entry.time_ms / 1000)
    return {"revision": revision, "time": time, "actor": entry.actor, "event": entry.KIND, **_details(entry)}


def entry_line(revision: int, entry: Entry) -> str:
    facts = " ".join(f"{key}={to_json(value)}" for key, value in _details(entry).items() if value not in (None, ()))
    return f"{revision:>6}  {format_time(entry.time_ms / 1000)}  {entry.actor}: {entry.KIND} {facts}"
