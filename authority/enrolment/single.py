"""Enrols one name and writes its key file, in a way that can be finished after any fault."""

from contextlib import suppress
from dataclasses import replace

from keytide.authority.enrolment.unfinished import Marker, marker_name, place_beside, saying_what_changed
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import Ledger
from keytide.authority.registry.contract import Holder
from keytide.authority.rules import Draft, Enrolment, Origin
from keytide.reporting.errors import InputError
from keytide.reporting.text import name_of, quoted
from keytide.runtime.frozen import frozen
from keytide.schemas.age.ciphertext import locked
from keytide.schemas.codec import armor
from keytide.schemas.key_file import KeyFile
from keytide.schemas.names import holder_id, holder_title
from keytide.schemas.parameters import Parameters
from keytide.storage.files import read_limited
from keytide.storage.outputs import is_stream, open_output
from keytide.storage.streams import StrPath


@frozen
class Request:
    name: str
    groups: tuple[str, ...]
    reissue: bool
    keep_groups: bool
    planned: bool = False
    device: str | None = None

    @property
    def holder_id(self) -> str:
        return holder_id(self.name, self.device or "")


@frozen
class KeyOutput:
    path: StrPath
    bus: str
    """The one that the key file names."""
    wrap_to: str | None
    force: bool


def check_planned(*, planned: bool, reissue: bool) -> None:
    if planned and not reissue:
        raise InputError("--planned goes with --reissue")


def holds_key(path: StrPath, holder: Holder, parameters: Parameters, *, trust_wrapped: bool) -> bool:
    """A wrapped file cannot be looked into."""
    with suppress(InputError):
        data = b"" if is_stream(path) else read_limited(path)
        if locked(data):
            return trust_wrapped
        key = KeyFile.decode(armor.unwrap(data))
        return key.slot in holder.slots and key.parameters.id == parameters.id
    return False


def _issued_by(draft: Draft, identifier: str, marker: Marker) -> Holder | None:
    holder = draft.holder(identifier)
    return holder if holder and holder.run_id == marker.id and draft.is_live(holder) else None


def _taken_up(ledger: Ledger, holder: Holder, *, reissue: bool) -> Enrolment:
    """The outcome of an interrupted run, from the journal."""
    earlier = [key for key in ledger.all_keys() if key.id == holder.id and key.slots[0] != holder.slots[0]]
    if earlier and reissue:
        return Enrolment(holder, earlier[-1].revoked_from, replace(earlier[-1], revoked_from=None), resumed=True)
    return Enrolment(holder, None, earlier[-1] if earlier else None, resumed=True)


def enroll(bus_copy: BusCopy, actor: str, request: Request, output: KeyOutput) -> Enrolment:
    ledger, name, identifier = bus_copy.ledger, holder_title(request.holder_id), request.holder_id
    file_name = marker_name(
        "key", ledger.parameters.id, identifier, request.groups, request.reissue, request.keep_groups
    )
    marker = Marker(place_beside(output.path, file_name))

    def decide(draft: Draft) -> Enrolment:
        if holder := _issued_by(draft, identifier, marker):
            return _taken_up(ledger, holder, reissue=request.reissue)
        for parameters in draft.open_generations():
            bus_copy.masters.of(parameters)
        return draft.enroll(
            request.name,
            request.groups,
            reissue=request.reissue,
            keep_groups=request.keep_groups,
            planned=request.planned,
            device=request.device,
            origin=Origin(marker.id, output.wrap_to),
        )

    def what_changed() -> str | None:
        holder = _issued_by(ledger.draft(actor), identifier, marker)
        if holder is None:
            marker.remove()
            return None
        revoked = ", any older key of it is revoked" if request.reissue else ""
        can_resume = marker.path is not None and marker.path.exists()
        cure = "run the same command again to finish" if can_resume else "run it again with --reissue"
        return f"{quoted(name)} is enrolled on leaf {holder.leaf}{revoked}, but its key file is not written; {cure}"

    def before_placing() -> None:
        if request.reissue:
            marker.remove()  # From here on the key may leave, and another --reissue must replace it.

    planned = decide(ledger.draft(actor))  # A refusal says more than a taken path.
    is_written = planned.resumed and not request.reissue and not output.force
    if is_written and holds_key(output.path, planned.holder, ledger.parameters, trust_wrapped=True):
        marker.remove()
        return planned
    old = planned.previous if planned.replaced_from is not None and not planned.resumed else None
    is_live = old is not None and not ledger.draft(actor).is_stranded(old)
    if old and is_live and not output.force and holds_key(output.path, old, ledger.parameters, trust_wrapped=False):
        raise InputError(
            f"{name_of(output.path)} already exists, and holds the live key of {quoted(name)}; if an interrupted "
            "reissue wrote it, that is finished. To replace this key too, pass --force"
        )
    with (
        saying_what_changed(what_changed),
        open_output(output.path, replace=output.force, before_placing=before_placing) as file,
    ):
        marker.save()
        enrolment = bus_copy.change(actor, decide)
        lineage = ledger.generations().lineage
        file.write(bus_copy.masters.key_file(enrolment.holder, lineage, output.bus, output.wrap_to))
    marker.remove()
    return enrolment
