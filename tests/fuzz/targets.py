"""Each of our parsers, as a function of bytes. It may return or raise `KeytideError`, and nothing else."""

import base64
import io
import re
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.authority.directory import Config
from keytide.authority.enrolment.name_list import read_name_list
from keytide.authority.keys.master_key import check_recipient
from keytide.authority.registry.tickets import NameRow
from keytide.authority.tickets.terms import checked, parse_id
from keytide.bus.address import normalize
from keytide.bus.cursor import Cursor
from keytide.bus.rotation.handovers import Directory, FarewellDirectory, Page
from keytide.cli.age.wire import Wire
from keytide.cli.inspect import describe
from keytide.native import core
from keytide.network.listener import parse_listen
from keytide.network.settings import load_settings
from keytide.proofs import Checker
from keytide.proofs.secrets import is_genuine
from keytide.proofs.tokens import bare_token
from keytide.schemas import site
from keytide.schemas.age.plugin_strings import PluginIdentity, PluginRecipient
from keytide.schemas.authority.commands import Command, Extras, Order, Receipt
from keytide.schemas.authority.journal import Enrolled, Entries, TicketCancelled, TicketMade, decode_entry
from keytide.schemas.authority.ticket import Terms, Ticket
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec import armor, bech32
from keytide.schemas.codec.ed25519 import parse_public_key
from keytide.schemas.errors import KeytideError
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.key_file import KeyFile
from keytide.schemas.mail.message import Address, Message
from keytide.schemas.mail.page import MailPage
from keytide.schemas.names import Recipient, canonical, matches
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import Schedule
from keytide.schemas.proofs.notice import Names, Notice
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.proofs.token import Token, from_header
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.secrets.contents import WITHDRAWN, Contents
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import KEY_LABEL, EncryptedValue, SecretRecord, Version, claimed_tag
from keytide.scheme import blst_backend
from keytide.scheme.derive import derive, identity_scalar
from keytide.subscriber import Subscriber
from keytide.subscriber.daemon.socket_client import Reply, Request
from keytide.subscriber.secrets.config import load_secrets
from tests.format.frozen import FIRST, V1, thaw
from tests.format.test_proof_vectors import BASES
from tests.format.test_proof_vectors import VECTORS as PROOF_VECTORS
from tests.format.test_rotation_vectors import RECORDS as ROTATION
from tests.harness.proofs import Dated
from tests.harness.secrets import block

SCRATCH = tempfile.TemporaryDirectory(prefix="keytide-fuzz-")
_FIRST = Lineage(Parameters.decode(ROTATION["parameters"]))
_PROOFS = PROOF_VECTORS[0]
_CHECKER = Checker(
    Parameters.decode(bytes.fromhex(BASES[0]["answers"]["parameters"])),
    clock=lambda: _PROOFS["given"]["time_ms"] / 1000,
)
_PROOF = bytes.fromhex(_PROOFS["hold"]["name_and_group"])
_TICKET = Ticket(bytes(32), bytes(32), "https://relay.example.org", "a", bytes(8))
_EXTRAS = Extras(device="Phone", ticket_id=bytes(8)).packed


def _saved(name, data):
    path = Path(SCRATCH.name, name)
    path.write_bytes(data)
    return path


@cache
def _subscriber():
    return Subscriber.open(thaw(Path(SCRATCH.name)) / "home")


def any_file(data):
    describe(io.BytesIO(data))


def ciphertext(data):
    _subscriber().decrypt_file(io.BytesIO(data), io.BytesIO())


def records(data):
    for decode in (decode_entry, *(cls.decode for cls in (Order, Entries, Cursor, Request, Reply, PluginRecipient))):
        with suppress(KeytideError):
            assert decode(data).encode() == data


def message_body(data):
    """What a sender, who knows the payload key, can put inside."""
    header = Message("sxdh", None, bytes(320)).header
    message = Message.decode(header + ChaCha20Poly1305(bytes(32)).encrypt(bytes(12), data, header))
    assert message.open(bytes(32), Address(bytes(32), Recipient("a"), 0)).signer is None


def points(data):
    for decode in (core.G1Vector.decode, core.G2Vector.decode, core.G2Vector.decode_to_pair, core.Gt.decode):
        with suppress(ValueError):
            assert decode(data).encode() == data
    with suppress(ValueError):
        assert core.G2Vector.from_scalars(data[:64]).encode() == core.G2Vector.from_scalars_plainly(data[:64]).encode()


def age_recipient(data):
    recipient = bech32.encode("age" if len(data) < 100 else "age1pq", data)
    check_recipient(recipient)
    core.age_lock(b"", recipient=recipient)


def name_list(data):
    for name in ("list.csv", "list.txt"):
        with suppress(KeytideError):
            assert all(row.name == canonical(row.name) for row in read_name_list(_saved(name, data)).rows)


def config(data):
    with suppress(KeytideError):
        load_settings(_saved("keytide.toml", data).parent)
    Config.load(_saved("authority.toml", data).parent)


def words(data):
    text, schedule = data.decode(errors="surrogateescape"), Schedule(60)
    for parse in (
        parse_public_key,
        PluginIdentity.parse,
        parse_listen,
        normalize,
        lambda at: schedule.describe(schedule.choose(1e9, at)),
    ):
        with suppress(KeytideError):
            parse(text)
    assert canonical(canonical(text)) == canonical(text)


def plugin_wire(data):
    list(Wire(io.BytesIO(data), io.BytesIO()).phase())


def lineage(data):
    """As a record from a bus, and as a sender's file."""
    assert len(_FIRST.extended([data]).links) == (data == ROTATION["link"])
    _FIRST.unrecognised([data])
    Lineage.from_blocks(armor.unwrap_all(data))


def handover(data):
    """As a record, and as the key that is inside one."""
    for decode in (Page.decode, Directory.decode, FarewellDirectory.decode):
        with suppress(KeytideError):
            decode(data).at_or_before(1)
    for decode in (KeyFile.decode, Farewell.decode):
        with suppress(KeytideError):
            decode(data)
    assert Handover.decode(data).open(ROTATION["handover_key"]) == ROTATION["new_key"]


def http_answer(data):
    for decode in (site.decode_index, MailPage.decode, lambda body: Message.decode(body).check_points_are_encoded()):
        with suppress(KeytideError):
            decode(data)
    site.Head.decode(data).encode()


def proof(data):
    """As a file's proof. Only the true one may hold."""
    author = _CHECKER.verify(bytes.fromhex(_PROOFS["given"]["text"]), data)
    assert author.period == _CHECKER.lineage.base.first_period + 1
    assert Proof.from_text(data).encode().hex() in _PROOFS["hold"].values()


def token(data):
    """As a header, and as the record inside one."""
    for text in (data.decode(errors="surrogateescape"), base64.urlsafe_b64encode(data).decode().rstrip("=")):
        with suppress(KeytideError):
            _CHECKER.check_token(text, audience=_PROOFS["given"]["audience"], allow_anonymous=True)
            assert Token.from_text(bare_token(text)) == Token.from_text(_PROOFS["token"])
    for decode in (Token.decode, Names.decode, lambda value: Message.decode(Notice.decode(value).message)):
        with suppress(KeytideError):
            decode(data)


def ticket(data):
    """As a text that holds one, as the record inside, and as the name and the terms that a worker is sent."""
    with suppress(KeytideError):
        found = Ticket.decode(data)
        assert Ticket.find_in(f"> {found.to_text()}\nRegards") == found
        normalize(found.address)
    with suppress(KeytideError):
        terms = checked(Terms.decode(data))
        assert checked(terms) == terms and (terms.name or matches(terms.pattern, terms.pattern))
    for decode in (Command.decode, Receipt.decode, NameRow.decode, lambda value: Extras.decode(value).label):
        with suppress(KeytideError):
            decode(data)
    text = data.decode(errors="surrogateescape")
    assert parse_id(text).hex() in text.lower() or parse_id(text) == Ticket.find_in(text).id


@cache
def _true_secret():
    """The same bytes in each run, since the corpus keeps them."""
    device, key = _subscriber(), _subscriber().home.current
    place = Place.of(key.parameters.id, key.name, Recipient(key.name), "token")
    capsule, payload_key = device.keyring.kems.of(key.parameters).encapsulate(
        identity_scalar(key.name, group=False), FIRST, bytes(32)
    )
    blank = EncryptedValue(Version(FIRST, 0, bytes(8)), FIRST, capsule, b"")
    value = blank.holding(Contents.of(b"value"), derive(KEY_LABEL, 32, payload_key), place.tag)
    return SecretRecord.signed(place, 1, [value], Dated(device, FIRST, random=bytes).prover()).encode()


def secret(data):
    """As a record from a bus, up to the opening of its values. Only one that the home has signed may hold."""
    record, keyring = SecretRecord.decode(data), _subscriber().keyring
    assert record.encode() == data and claimed_tag(data) == record.tag and record.rank.version == record.newest
    for value in record.values:
        if key := keyring.decapsulate(value.capsule, Recipient(record.publisher), value.period):
            assert value.open(derive(KEY_LABEL, 32, key), record.tag) == Contents.of(b"value")
    assert is_genuine(keyring.kems, keyring.home.lineage, record) == (data == _true_secret())


def secret_contents(data):
    """What a publisher, who knows the value's key, can put inside."""
    blank = EncryptedValue(Version(0, 0, bytes(8)), 0, b"", b"")
    payload = ChaCha20Poly1305(bytes(32)).encrypt(bytes(12), data, bytes(64))
    contents = blank._replace(payload=payload).open(bytes(32), bytes(32))
    assert data.startswith(contents.encode()) and bool(contents.part(None)) != contents.is_withdrawn
    assert all(map(contents.part, contents.names))


def series(data):
    """With each item as an index, a chunk and a node's vector."""
    found = site.Series.decode(data)
    assert found.encode() == data
    for item in found.items:
        for decode in (site.decode_index, Chunk.decode):
            with suppress(KeytideError):
                decode(item)
        with suppress(ValueError):
            core.G2Vector.decode(item)


def secret_config(data):
    """It raises nothing, and a block's fault names its line. No file is written, and no command is run."""
    home = _subscriber().home
    (home.path / "keytide.toml").write_bytes(data)
    try:
        found = load_secrets(home)
    except KeytideError as error:
        raise AssertionError("a fault in one secret stops the others") from error
    for each in found.faulty:
        line = re.search(r"keytide\.toml, line (\d+): ", each.fault)
        is_of_the_file = each.name is None and "keytide.toml: " in each.fault
        assert is_of_the_file or (line and 1 <= int(line[1]) <= len(data.splitlines()) + 1), each.fault
    assert all(each.path.is_absolute() and each.mode & 0o400 for each in found.wanted)


def _frozen(*patterns):
    return [path.read_bytes() for pattern in patterns for path in sorted(V1.glob(pattern))]


SEEDS = {
    any_file: [*_frozen("*.bin", "*.age", "*.key", "authority/params.pub"), *map(armor.unwrap, _frozen("*.key"))],
    ciphertext: _frozen("message*", "*.age"),
    records: [
        Cursor(1, b"a", ((1, 2),)).encode(),
        Request((b"m",), (1,)).encode(),
        Reply(0).encode(),
        *_frozen("order.bin"),
        Order(bytes(32), bytes(32), bytes(16), 0, 0, "enroll", "a", packed_extras=_EXTRAS).signed(_TICKET.key).encode(),
        TicketMade(1, "user", bytes(32), None, "a*", ("g",), 9, 2, False, (bytes(32), 1)).encode(),
        TicketCancelled(1, "user", bytes(8), True).encode(),
        Enrolled(1, "user", "a", (), 0, b"", (), "phone", bytes(8), bytes(32)).encode(),
    ],
    ticket: [
        f"https://example.org/#{_TICKET.to_text()}".encode(),
        _TICKET.id.hex().encode(),
        _TICKET.encode(),
        Terms(bytes(32), None, "Pump-*", ("North",), 9, 60, False).encode(),
        _EXTRAS,
        Receipt(bytes(32), bytes(16), None, 1, 2, b"key").signed(_TICKET.key).encode(),
    ],
    message_body: [b"\0text\x80\0", b"\1" + bytes(100), b"\2text\x80" + _PROOF + len(_PROOF).to_bytes(2)],
    proof: [_PROOF, Proof.decode(_PROOF).to_text(), *map(bytes.fromhex, _PROOFS["fail"].values())],
    token: [
        b"Bearer " + _PROOFS["token"].encode(),
        from_header(_PROOFS["token"]),
        bytes.fromhex(_PROOFS["notice"]),
        Names(("a", "b")).encode(),
    ],
    points: [
        blst_backend.g1([2]).encode(),
        blst_backend.g2([2]).encode(),
        blst_backend.pair(blst_backend.g1([1]), blst_backend.g2([1])).encode(),
    ],
    age_recipient: [b"\x09" + bytes(31), bytes(1184) + b"\x09" + bytes(31)],
    name_list: [
        'Title\n\nname;groups;wrap_to\n"Café";a,b;\n'.encode(encoding) for encoding in ("utf-8", "utf-16", "cp1252")
    ]
    + [b"a\nb\n", b"sep=,\nname\n1", b"name,device label\na,Phone\na,\n"],
    config: [b'[kafka]\ntls = true\nca_file = "~/ca"\npassword_file = "x"\n', *_frozen("authority/authority.toml")],
    words: [
        b"2027-03-01T09:30+01:00",
        b"+1h30m",
        b"kafka://[::1]:9092,b",
        b"~x/bus",
        "Ｐümp ǅ".encode(),
        *_frozen("identity.txt"),
    ],
    plugin_wire: [b"-> add-identity X\n\n-> wrap-file-key\nAAAA\n-> done\n\n"],
    lineage: [ROTATION["link"], ROTATION["retirement"], _FIRST.extended(ROTATION.values()).to_text()],
    handover: [
        ROTATION["handover"],
        ROTATION["new_key"],
        Page(bytes(32), bytes(24)).encode(),
        Farewell(bytes(32), 1, 2).encode(),
    ],
    http_answer: [
        site.Head("ab", {"ab": [range(3, 9)]}, 1, ("ab",)).encode(),
        site.encode_index([0, 8]),
        MailPage(0, 1, ((0, 1, b"m"),)).encode(),
        *_frozen("message.bin"),
    ],
    secret: [_true_secret()],
    secret_contents: [
        each.encode() + b"\x80\0"
        for each in (Contents.of(b"value"), Contents.of({"cert": b"c", "key": b"k"}), WITHDRAWN)
    ],
    series: [
        site.Series((site.encode_index([0, 8]), b"", blst_backend.g2([2]).encode())).encode(),
        site.Series((bytes.fromhex(BASES[0]["answers"]["chunk"]),)).encode(),
    ],
    secret_config: [
        block(group="north", path="~/token", reload="sh -c 'true'", mode="0640", owner="0:0", max_age="6h").encode(),
        b"[kafka]\ntls = true\n" + block(group="", path="a/b", part="key").encode() * 2 + b"mode = 640 # Bare.\n",
    ],
}
TARGETS = {target.__name__: target for target in SEEDS}


def attempt(target, data):
    """Whether the input was accepted."""
    try:
        target(data)
    except KeytideError:
        return False
    return True
