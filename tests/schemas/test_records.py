import os
from dataclasses import replace

import msgpack
import pytest

from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec import armor
from keytide.schemas.codec.ed25519 import SigningKey, parse_public_key
from keytide.schemas.errors import InputError, VersionError
from keytide.schemas.key_file import KeyFile
from keytide.schemas.parameters import Parameters
from keytide.storage.outputs import open_output, write_secret
from tests.harness.fleet import flipped
from tests.harness.saved_forms import SAVED_FORMS


@pytest.fixture
def chunk(fleet):
    fleet.authority.publish()
    return fleet.chunks()[0]


def test_any_changed_byte_of_a_chunk_is_refused(fleet, chunk):
    data = chunk.encode()
    assert Chunk.verify(data, fleet.parameters) == chunk
    changed = [flipped(data, position, bit) for position in range(len(data)) for bit in (1, 0x80)]
    for other in (*changed, data + b"\0", *(data[:size] for size in range(len(data)))):
        assert Chunk.genuine(other, fleet.parameters) is None


def test_any_changed_byte_of_the_parameters_or_a_key_is_refused(fleet):
    key = fleet.enroll("a").home.current
    for cls, data in ((Parameters, fleet.parameters.encode()), (KeyFile, key.encode())):
        for position in range(0, len(data), 7):
            with pytest.raises(InputError):
                cls.decode(flipped(data, position))


def test_a_record_of_another_authority_is_refused(fleet, make_fleet, chunk):
    other = make_fleet()
    with pytest.raises(InputError, match="another authority"):
        Chunk.verify(chunk.encode(), other.parameters)
    with pytest.raises(InputError, match="signature"):
        Chunk.verify(chunk.signed(other.authority.master.signer).encode(), fleet.parameters)


def test_a_signature_made_for_another_purpose_is_refused(fleet):
    class Lookalike(RevocationEvent):
        KIND = "other"

    fields = (fleet.parameters.fingerprint, 1, 2, 3)
    signature = Lookalike(*fields).signed(fleet.authority.master.signer).signature
    with pytest.raises(InputError, match="signature"):
        RevocationEvent.verify(RevocationEvent(*fields, signature=signature).encode(), fleet.parameters)
    with pytest.raises(InputError, match="expected a Keytide chunk"):
        Chunk.verify(RevocationEvent(*fields).signed(fleet.authority.master.signer).encode(), fleet.parameters)


def test_a_longer_spelling_of_the_same_value_is_refused(chunk):
    data = replace(chunk, revision=0x77, period=1).encode()
    position = data.index(b"\x01\x77", 48)
    with pytest.raises(InputError, match="damaged"):
        Chunk.decode(data[:position] + b"\xcc" + data[position:])


def test_a_newer_version_says_to_upgrade_whatever_follows():
    with pytest.raises(VersionError, match="upgrade Keytide"):
        Chunk.decode(msgpack.packb(["keytide-chunk", 2, {"new": "shape"}]))


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_armour_survives_mail_and_windows(form):
    data = os.urandom(1000)
    assert armor.unwrap(SAVED_FORMS[form](armor.wrap("key", data).decode())) == data


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[:200], "cut short"),
        (lambda t: t[40:], "no -----BEGIN"),
        (lambda t: t[:99] + b"!" + t[100:], "damaged"),
    ],
)
def test_broken_armour_names_the_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        armor.unwrap(change(armor.wrap("key", bytes(500))))


def test_a_mistyped_public_key_is_refused():
    key = SigningKey.generate()
    assert parse_public_key(f" {key.public.upper()}\r\n") == key.public_bytes
    with pytest.raises(InputError, match="checksum"):
        parse_public_key(key.public[:20] + ("q" if key.public[20] != "q" else "p") + key.public[21:])


def test_secret_files_are_private_whole_and_not_overwritten(tmp_path):
    path = tmp_path / "secret"
    write_secret(path, b"first")
    with pytest.raises(InputError, match="already exists"):
        write_secret(path, b"second")
    with pytest.raises(RuntimeError), open_output(path, replace=True) as file:
        file.write(b"half")
        raise RuntimeError
    assert (path.read_bytes(), path.stat().st_mode & 0o777, os.listdir(tmp_path)) == (b"first", 0o600, ["secret"])


def test_secrets_have_no_repr(fleet):
    key, master = fleet.enroll("a").home.current, fleet.authority.master
    for secret in (key, master, master.key, master.signer):
        assert "object at 0x" in repr(secret)
