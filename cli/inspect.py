"""`inspect`: says what one of Keytide's files or records is. It prints no secret, and needs none."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from itertools import chain
from typing import Any, BinaryIO

import click

from keytide.authority.journal.backup import BackupHeader
from keytide.bus.bundle import BundleHeader
from keytide.cli.console import options
from keytide.cli.console.terminal import show_rows, to_json
from keytide.native import core
from keytide.reporting.errors import InputError, about
from keytide.reporting.text import redacted
from keytide.schemas import limits
from keytide.schemas.age.ciphertext import open_ciphertext
from keytide.schemas.authority.commands import Command, Receipt, RevocationEvent
from keytide.schemas.authority.journal import JournalPage
from keytide.schemas.authority.ticket import PREFIX, Ticket
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec import armor
from keytide.schemas.codec.ed25519 import SigningKey, format_public_key
from keytide.schemas.codec.frames import read_frames
from keytide.schemas.codec.records import kind_of
from keytide.schemas.codec.statements import Statement
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.key_file import KeyFile, KeySet
from keytide.schemas.mail.message import STANZA_TAG, Message
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_duration, format_runs, format_time, runs
from keytide.schemas.proofs.notice import Notice
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.proofs.token import Token, from_header
from keytide.schemas.rotation.lineage import Lineage, verify_in
from keytide.schemas.rotation.links import Link, Retirement
from keytide.schemas.secrets.record import SecretRecord
from keytide.storage.encodings import decode_text
from keytide.storage.files import TEXT_FILE_SIZE
from keytide.storage.streams import open_input
from keytide.storage.versions import VERSION, check_version

Facts = dict[str, Any]
_STATEMENTS: dict[str, type[Statement]] = {
    cls.KIND: cls for cls in (Chunk, Receipt, RevocationEvent, JournalPage, Handover, Farewell, Retirement, Notice)
}
_DATABASES = {b"KTrg": "registry", b"KTbs": "embedded bus", b"KThm": "home database", b"KTsc": "secrets database"}


def _parameters(parameters: Parameters) -> Facts:
    return {
        "authority": parameters.id,
        "fingerprint": parameters.fingerprint.hex(),
        "scheme": parameters.scheme,
        "capacity": parameters.capacity,
        "partitions": parameters.partitions,
        "period_length": format_duration(parameters.period_length),
        "first_period": parameters.first_period,
        "generation": parameters.generation,
        "mailboxes": parameters.mailboxes,
        "root": format_public_key(parameters.root) if parameters.root else None,
    }


def _lineage(lineage: Lineage) -> Facts:
    """As of its newest generation."""
    retired = [each.number for each in lineage.generations if each.retired_from is not None]
    facts = _parameters(lineage.newest.parameters) | {"first_period": lineage.newest.first_period}
    return facts | {"retired_generations": retired, "alarm": lineage.alarm}


def _statement(cls: type[Statement], data: bytes, parameters: Lineage | None) -> Facts:
    record = verify_in(parameters, cls, data)[0] if parameters else cls.decode(data)
    facts = {name: value for name, value in vars(record).items() if not isinstance(value, bytes | tuple | None)}
    if isinstance(record, Chunk):
        facts["nodes"] = len(record.nodes)
    if isinstance(record, Receipt):
        facts |= {"command_id": record.command_id.hex(), "has_wrapped_key": record.wrapped_key is not None}
    signature = "holds" if parameters else "not checked; pass --params"
    return {"authority": record.fingerprint[:8].hex(), **facts, "signature": signature}


def _proof(kind: str, data: bytes) -> Facts:
    token = Token.decode(data) if kind == Token.KIND else None
    proof = token.proof if token else Proof.decode(data)
    facts = {"authority": proof.authority.hex(), "fingerprint": proof.fingerprint.hex(), "period": proof.period}
    claims = {"claimed_name": proof.name, "claimed_groups": list(proof.groups), "proof": "not checked"}
    return facts | claims | ({"audience": token.audience, "expires": format_time(token.expires)} if token else {})


def _secret(record: SecretRecord) -> Facts:
    values = [f"{value.version} for period {value.period}" for value in record.values]
    return {"tag": record.tag.hex(), "values": values, **_proof(Proof.KIND, record.encoded_proof)}


def _as_token(head: bytes) -> bytes | None:
    with suppress(InputError):
        data = from_header(re.sub(r"(?i)^(authorization:\s*)?bearer\s+", "", decode_text(head).strip()))
        return data if kind_of(data) == Token.KIND else None
    return None


def _as_ticket(head: bytes) -> Ticket | None:
    try:
        text = decode_text(head)
    except InputError:
        return None
    return Ticket.find_in(text) if PREFIX in text and not armor.label_of(head) else None


def _record(kind: str, data: bytes, parameters: Lineage | None) -> Facts:
    check_version(data[10 + len(kind)], kind, 3)
    if kind == Link.KIND:
        link = Link.decode(data)
        return _parameters(link.parameters) | {"first_period": link.first_period, "stolen": link.stolen}
    if kind in _STATEMENTS:
        return _statement(_STATEMENTS[kind], data, parameters)
    if kind == Parameters.KIND:
        return _parameters(Parameters.decode(data))
    if kind == KeyFile.KIND:
        key = KeyFile.decode(data)
        facts = {"name": key.name, "groups": list(key.groups), "leaf": key.leaf, "issued_period": key.issued_period}
        return {**facts, "bus": redacted(key.bus), **_parameters(key.parameters)}
    if kind in (Proof.KIND, Token.KIND):
        return _proof(kind, data)
    if kind == SecretRecord.KIND:
        return _secret(SecretRecord.decode(data))
    if kind == "signing-key":
        return {"public_key": SigningKey.decode(data).public}
    if kind == Command.KIND:
        # Scripts read this key, so it keeps its name. The order is encrypted; no period is meant.
        return {"sealed_bytes": len(Command.decode(data).encrypted_order)}
    return {}


def _later_chunks(read: Callable[[int], bytes]) -> Iterator[bytes]:
    """Those in a bundle's second part, if it has one."""
    if start := read(4):
        pending = [start]
        frames = read_frames(lambda size: pending.pop() if pending else read(size), limits.BUS_RECORD_SIZE)
        yield from (data for data in frames if kind_of(data) == Chunk.KIND)


def _framed(kind: str, head: bytes, rest: BinaryIO) -> Facts:
    again = BytesIO(head)

    def read(size: int) -> bytes:
        data = again.read(size)
        return data + rest.read(size - len(data))

    frames = read_frames(read, limits.CHUNK_SIZE)
    if kind == BackupHeader.KIND:
        header = BackupHeader.decode(next(frames, b""))
        locked = armor.label_of(header.stored_master) == armor.AGE
        facts = {"revision": header.revision, "entries": sum(1 for _ in frames), "master_key_locked": locked}
        return {**facts, "bus": redacted(header.bus), **_parameters(Parameters.decode(header.parameters))}
    authority = BundleHeader.decode(next(frames, b"")).fingerprint[:8].hex()
    periods = sorted({Chunk.decode(data).period for data in chain(frames, _later_chunks(read))})
    return {"authority": authority, "periods": format_runs(runs(periods))}


def _period(message: Message) -> int | str:
    return "hidden" if message.shown_period is None else message.shown_period


def _ciphertext(read: Callable[[int], bytes]) -> Facts:
    ciphertext = open_ciphertext(read)
    if not ciphertext.header:
        message = Message.decode(data := ciphertext.whole())
        return {
            "kind": "message",
            "version": VERSION,
            "scheme": message.scheme,
            "period": _period(message),
            "bytes": len(data),
        }
    stanzas: list[tuple[str, list[str], bytes]] = []
    try:
        core.check_age_header(ciphertext.header, stanzas.extend)
    except core.NoIdentityError:
        pass
    except core.AgeError as error:
        raise InputError(str(error)) from None
    messages = [Message.decode(body) for tag, _, body in stanzas if tag == STANZA_TAG]
    return {
        "kind": "age file",
        "keytide_recipients": len(messages),
        "schemes": sorted({message.scheme for message in messages}),
        "periods": list(dict.fromkeys(map(_period, messages))),
        "other_recipients": [tag for tag, *_ in stanzas if tag != STANZA_TAG and not tag.endswith("-grease")],
    }


def describe(file: BinaryIO, parameters: Lineage | None = None) -> Facts:
    head = file.read(TEXT_FILE_SIZE)
    if head.startswith(b"SQLite format 3\0") and head[68:72] in _DATABASES:
        return {"kind": _DATABASES[head[68:72]], "version": int.from_bytes(head[60:64])}
    if (kind := kind_of(head[4:])) in (BackupHeader.KIND, BundleHeader.KIND):
        return {"kind": kind, "version": VERSION, **_framed(kind or "", head, file)}
    if ticket := _as_ticket(head):
        known = {"kind": Ticket.KIND, "id": ticket.id.hex(), "authority": ticket.authority_id}
        return {**known, "address": redacted(ticket.address), "name": ticket.name}
    head = _as_token(head) or head
    label = None if kind_of(head) else armor.label_of(head)
    data = armor.unwrap(head) if label and label.startswith("KEYTIDE") and label != "KEYTIDE MESSAGE" else head
    if kind := kind_of(data):
        facts = {"kind": kind, "version": data[10 + len(kind)], **_record(kind, data, parameters)}
        if label and kind == Parameters.KIND and (lineage := Lineage.from_blocks(armor.unwrap_all(head))).records:
            return facts | _lineage(lineage)
        if label and kind == KeyFile.KIND:
            return facts | {"generations": [key.parameters.generation for key in KeySet.from_text(head).keys]}
        return facts
    blocks = chain([head], iter(lambda: file.read(limits.MIB), b""))
    return _ciphertext(lambda _: next(blocks, b""))


@click.command()
@click.argument("source", type=options.INPUT, metavar="[FILE]", default="-")
@options.params(required=False)
@options.as_json
def inspect(source: str, params: str | None, as_json: bool) -> None:
    """Describe a file or record, without any secret.

    With --params, the signature of a record from the bus is checked too.
    """
    parameters = Lineage.load(params) if params else None
    with open_input(source) as file, about(source):
        facts = describe(file, parameters)
    if as_json:
        return print(to_json(facts))
    show_rows(
        (
            name.replace("_", " ").capitalize(),
            (", ".join(map(str, value)) or "none") if isinstance(value, list) else str(value),
        )
        for name, value in facts.items()
        if value is not None
    )
