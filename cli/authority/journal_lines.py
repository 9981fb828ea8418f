"""Journal entries, as `audit` and `rotate --stolen` show them."""

from dataclasses import asdict

from keytide.authority.registry.noticed import NO_NOTICE, NOTICE
from keytide.cli.console.terminal import to_json
from keytide.schemas.authority.journal import Answered, Entry, Linked, Retired, Rotated, TicketMade
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.codec.ed25519 import format_public_key
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_time
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.slots import generation_of, leaf_of

_FOR_THE_GATES = {NOTICE: "asked for a notice to the gates", NO_NOTICE: "asked for no notice to the gates"}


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
        case TicketMade():
            allowed = {"name": entry.name, "names": entry.pattern, "groups": entry.groups, "uses": entry.uses}
            more = {"add_device": entry.adds_device, "expires": format_time(entry.expires_ms / 1000)}
            return {"ticket": ticket_id(entry.key), **allowed, **more}
    unused = [name for name in entry.ADDED_IN_3 if getattr(entry, name) == getattr(type(entry), name)]
    hidden = ("time_ms", "actor", "run", "charged_to", *unused)
    details = {name: value for name, value in asdict(entry).items() if name not in hidden}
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
    if isinstance(entry, Answered) and entry.refusal is None and entry.action in _FOR_THE_GATES:
        said = f"{_FOR_THE_GATES[entry.action]} name={to_json(entry.name)}"
        return f"{revision:>6}  {format_time(entry.time_ms / 1000)}  {entry.actor}: {said}"
    facts = " ".join(f"{key}={to_json(value)}" for key, value in _details(entry).items() if value not in (None, ()))
    return f"{revision:>6}  {format_time(entry.time_ms / 1000)}  {entry.actor}: {entry.KIND} {facts}"
