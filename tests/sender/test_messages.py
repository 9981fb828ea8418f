import asyncio
import io
import sys
from dataclasses import replace

import pytest

from keytide.schemas.errors import InputError, KeytideError, NoKeyError, SignerError
from keytide.schemas.mail.message import SIZE_CLASSES, Address, Message
from keytide.schemas.names import Recipient
from keytide.scheme.derive import identity_scalar
from keytide.sender import Sender, SigningKey
from tests.harness.admin import with_admin
from tests.harness.fleet import flipped

KEY, OTHER = SigningKey(b"a" * 32), SigningKey(b"b" * 32)


@pytest.fixture
def device(fleet):
    device = fleet.enroll("pump-7", groups="north")
    fleet.authority.publish()
    device.sync()
    return device


@pytest.mark.parametrize("plaintext", [b"", b"\x00", b"ends like padding\x80\x00\x00", bytes(70_000)], ids=len)
@pytest.mark.parametrize("options", [{}, {"pad": True}, {"signer": KEY, "pad": True, "show_period": True}])
def test_round_trip(fleet, device, plaintext, options):
    assert device.decrypt(Sender.load(fleet.params).encrypt(plaintext, to="PUMP-7", **options)) == plaintext


def test_a_message_is_at_most_352_bytes_over_its_plaintext(fleet):
    assert len(fleet.sender.encrypt(bytes(1000), to="a", show_period=True)) <= 1352


@pytest.mark.parametrize("shown", [False, True])
def test_any_changed_byte_of_a_message_is_refused(fleet, device, shown):
    message = fleet.sender.encrypt(b"hello", to="pump-7", show_period=shown)
    # 0x20 in a point's first byte negates it, which leaves a valid point.
    changed = [flipped(message, position, bit) for position in range(len(message)) for bit in (1, 0x20)]
    hidden_again = message[:2] + b"\0" + message[11:]
    for other in (*changed, message + b"\0", message[:-1], hidden_again):
        with pytest.raises(KeytideError):
            device.decrypt(other)


def test_messages_to_different_names_and_periods_have_the_same_length_and_fixed_bytes(fleet):
    def shape(**address):
        messages = [fleet.sender.encrypt(b"hello", **address) for _ in range(16)]
        fixed = {i: column[0] for i, column in enumerate(zip(*messages, strict=True)) if len(set(column)) == 1}
        return {len(message) for message in messages}, fixed

    shapes = [shape(to="a"), shape(to="a much longer name", period=fleet.period + 7), shape(group="a", at="+1w")]
    assert shapes == [({346}, {0: 0xCB, 1: 1, 2: 0})] * 3


def test_another_authoritys_message_does_not_open(device, make_fleet):
    for scheme in ("sxdh", "dlin"):
        with pytest.raises(NoKeyError):
            device.decrypt(make_fleet(scheme=scheme).sender.encrypt(b"x", to="pump-7"))


def test_the_signer_is_reported_and_can_be_required(fleet, device):
    signed = fleet.sender.encrypt(b"x", group="north", signer=KEY)
    opened = device.open_message(signed, require_signer=[OTHER.public, KEY.public])
    assert (opened.signer, opened.recipient, opened.period) == (KEY.public, Recipient("north", True), fleet.period)
    assert KEY.public_bytes not in signed
    for message in (signed, fleet.sender.encrypt(b"x", to="pump-7")):
        with pytest.raises(SignerError):
            device.decrypt(message, require_signer=OTHER.public)
    with pytest.raises(InputError, match="empty"):
        device.decrypt(signed, require_signer=[])


def test_a_signature_binds_recipient_period_and_authority(fleet, device):
    address = Address(fleet.parameters.fingerprint, Recipient("pump-7"), fleet.period)
    capsule, key = fleet.sender._kem(fleet.parameters).encapsulate(
        identity_scalar("pump-7", group=False), fleet.period, bytes(32)
    )
    header = Message("sxdh", None, capsule)
    assert device.decrypt(header.encrypt(key, address, b"x", KEY, pad=False)) == b"x"
    for change in (
        {"recipient": Recipient("b")},
        {"recipient": Recipient("pump-7", True)},
        {"period": 1},
        {"fingerprint": bytes(32)},
    ):
        with pytest.raises(InputError, match="signature does not hold"):
            device.decrypt(header.encrypt(key, replace(address, **change), b"x", KEY, pad=False))


def test_a_signed_file_key_vouches_for_no_file(fleet, device):
    with pytest.raises(InputError, match="plain file key"):
        device.unwrap([("keytide", [], fleet.sender.encrypt(bytes(16), to="pump-7", signer=KEY))])
    file = io.BytesIO()
    fleet.sender.encrypt_file(io.BytesIO(b"x"), file, to="pump-7")
    with pytest.raises(SignerError, match="carries no signature"):
        device.decrypt_file(io.BytesIO(file.getvalue()), io.BytesIO(), require_signer=KEY.public)


def test_sent_messages_fall_into_size_classes_whether_signed_or_not(fleet):
    fleet.send(b"", bytes(150), bytes(300), bytes(SIZE_CLASSES[-1] - 2), to="a")
    fleet.send(b"x", group="a much longer name", signer=KEY)
    assert [len(value) - 339 for value in fleet.records(fleet.topics.messages)] == [256, 256, 512, 999_000, 256]


def test_a_message_too_large_or_too_far_ahead_is_refused_before_it_is_sent(fleet):
    with pytest.raises(InputError, match="at most 998,998 bytes"):
        fleet.send(bytes(998_999), to="a")
    with pytest.raises(InputError, match="366 days"):
        fleet.send(b"x", to="a", at="+400d")
    assert fleet.records(fleet.topics.messages) == []


def test_a_kafka_record_has_no_key_no_headers_and_one_partition(make_fleet, kafka):
    from aiokafka import AIOKafkaConsumer

    fleet = make_fleet(bus=kafka.url)
    fleet.send(b"x", to="a"), fleet.send(b"x", group="b")

    async def read():
        topic, server = fleet.topics.messages.name, f"127.0.0.1:{kafka.port}"
        async with AIOKafkaConsumer(topic, bootstrap_servers=server, auto_offset_reset="earliest") as consumer:
            return [await consumer.getone() for _ in range(2)]

    assert [(record.key, tuple(record.headers), record.partition) for record in asyncio.run(read())] == [
        (None, (), 0)
    ] * 2
    (described,) = with_admin(kafka.url, lambda admin: admin.describe_topics([fleet.topics.messages.name]))
    assert len(described["partitions"]) == 1


def test_encrypting_and_decrypting_load_no_network_library(fleet, device, shell):
    program = f"""
import sys
import keytide.cli.main, keytide.cli.sender.encrypt, keytide.cli.device.decrypt
from keytide.sender import Sender
from keytide.subscriber import Subscriber
message = Sender.load({str(fleet.params)!r}).encrypt(b"hello", to="pump-7")
print(Subscriber.open({str(device.home.path)!r}).decrypt(message))
large = ("aiokafka", "aiohttp", "asyncio", "redis", "faust", "py_ecc", "rich")
print([name for name in (*large, "socket", "getpass", "keytide.proofs.examining") if name in sys.modules])
"""
    assert shell.program(sys.executable, "-c", program).out == "b'hello'\n[]\n"


def test_a_missing_extension_is_an_error_and_no_fall_to_the_slow_backend(shell):
    program = "import sys; sys.modules['keytide.native._core'] = None; from keytide.cli.main import main; main()"
    assert (
        "native extension cannot be loaded" in shell.program(sys.executable, "-c", program, "init", "a", status=1).err
    )
