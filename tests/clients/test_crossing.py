"""What one side encrypts, the other opens: messages, age files, and keys in every form that people save them in."""

import io
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keytide.schemas.codec import armor
from keytide.schemas.errors import InputError, KeytideError, NoKeyError
from keytide.schemas.key_file import KeyFile
from keytide.sender import SigningKey
from tests.clients.node import NodeError, enrolled, sender_for, subscriber_for, throws
from tests.harness.fleet import Fleet, flipped, relay_for
from tests.harness.saved_forms import SAVED_FORMS


@pytest.fixture(scope="module", params=["sxdh", "dlin"])
def both(request, tmp_path_factory, _process):
    """One holder of three periods, in Python and under Node."""
    folder = tmp_path_factory.mktemp("crossing")
    with closing(Fleet(folder, ago=2, scheme=request.param)) as fleet:
        python, signer = fleet.enroll("Pümp 7", groups="north"), SigningKey.generate()
        key = (folder / "0.key").read_text()
        fleet.authority.publish(), fleet.next_period(2), python.sync(), signer.save(folder / "signer")
        with relay_for(fleet) as relay:
            device = subscriber_for(_process, key, relay)
            device.sync()
        signers = (signer, _process["SigningKey"].load((folder / "signer").read_bytes()))
        sender = sender_for(_process, fleet)
        yield SimpleNamespace(fleet=fleet, key=key, python=python, device=device, sender=sender, signers=signers)


one_scheme = pytest.mark.parametrize("both", ["sxdh"], indirect=True)


@settings(max_examples=10)
@given(
    plaintext=st.binary(max_size=600) | st.sampled_from([b"\x80", b"\0" * 254, b"x\x80\0", b"y" * 158, b"z" * 159]),
    whom=st.sampled_from([{"to": "pümp 7"}, {"to": " PU\u0308MP\xa0７"}, {"group": "North"}]),
    back=st.integers(0, 2),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_messages_cross_both_ways(both, plaintext, whom, back, flags):
    (show, pad, sign), period = flags, both.fleet.period - back
    signing = [{"signer": signer} if sign else {} for signer in both.signers]
    ours = both.fleet.sender.encrypt(plaintext, **whom, period=period, show_period=show, pad=pad, **signing[0])
    theirs = both.sender.encrypt(plaintext, **whom, period=period, showPeriod=show, pad=pad, **signing[1])
    assert len(ours) == len(theirs)
    for message in (ours, theirs):
        opened = both.python.open_message(message)
        assert (opened.plaintext, opened.period, opened.signer is not None) == (plaintext, period, sign)
        assert both.device.openMessage(message, at=period * 3600) == {
            "plaintext": plaintext,
            "recipient": {"name": opened.recipient.name, "isGroup": "group" in whom},
            "period": period,
            "signer": opened.signer,
            "id": opened.id,
            "author": None,
            "unproven": None,
        }


@one_scheme
@settings(max_examples=30)
@given(position=st.integers(0, 450), bit=st.integers(0, 7), cut=st.booleans())
def test_a_changed_message_gets_the_same_verdict(both, position, bit, cut):
    whole = both.fleet.sender.encrypt(b"0123456789", to="pümp 7", show_period=True, signer=both.signers[0])
    message = whole[:position] if cut else flipped(whole, position, 1 << bit)
    with pytest.raises((InputError, NoKeyError)) as caught:
        both.python.decrypt(message)
    with throws("^NoKeyError" if caught.type is NoKeyError else "^(Input|Version)Error"):
        both.device.decrypt(message)


@one_scheme
def test_a_changed_key_is_refused_wherever_the_change_is(node, both):
    record = armor.unwrap(both.key.encode())
    for position in [*range(24), *range(24, len(record), 499)]:
        for changed in (flipped(record, position, 4), record[:position]):
            with pytest.raises(KeytideError):
                KeyFile.decode(changed)
            with throws("^(Input|Version)Error"):
                subscriber_for(node, armor.wrap("key", changed), "http://127.0.0.1:1")


@one_scheme
def test_well_signed_parameters_with_a_bad_element_are_refused(node, both):
    parameters, signer = both.fleet.parameters, both.fleet.authority.master.signer
    outside_g1 = (0b100 << 381 | 4).to_bytes(48)
    for change in (
        {"gt_alpha": (1).to_bytes(48) + bytes(528)},
        {"gt_alpha": (2).to_bytes(48) + bytes(528)},
        {"gt_alpha": bytes(576)},
        {"gt_alpha": b"\xff" * 576},
        {"bases": parameters.bases[:-48] + outside_g1},
        {"bases": parameters.bases[:-48] + b"\xc0" + bytes(47)},
        {"bases": parameters.bases[:-48]},
    ):
        with throws("InputError: the parameters are not valid"):
            node["Sender"].load(replace(parameters, **change).signed(signer).to_text())


def test_age_files_cross_both_ways(node, both):
    plaintext, encrypter, decrypter = bytes(range(256)) * 300, node.encrypter(), node.decrypter()
    for whom in ({"to": "someone else"}, {"group": "north"}):
        encrypter.addRecipient(both.sender.ageRecipient(**whom, period=both.fleet.period))
    both.python.decrypt_file(io.BytesIO(encrypter.encrypt(plaintext)), opened := io.BytesIO())
    assert opened.getvalue() == plaintext

    files = {name: io.BytesIO() for name in ("pümp 7", "another")}
    for name, file in files.items():
        both.fleet.sender.encrypt_file(io.BytesIO(plaintext), file, to=name)
    decrypter.addIdentity(both.device.ageIdentity())
    assert decrypter.decrypt(files["pümp 7"].getvalue()) == plaintext
    with throws("no identity matched"):
        decrypter.decrypt(files["another"].getvalue())
    with throws("NoKeyError: .*pümp 7"):
        both.device.decrypt(files["another"].getvalue())
    with throws("InputError: the file is damaged"):
        both.device.decrypt(files["pümp 7"].getvalue()[:-1])


@one_scheme
def test_what_the_command_writes_opens_and_a_required_signer_is_checked(node, both, shell):
    encrypt = ("encrypt", "--params", both.fleet.params, "--to", "pümp 7", "--period", both.fleet.period, "--armor")
    signer, public = node["SigningKey"].generate(), both.signers[0].public
    (shell.directory / "signer").write_text(signer.toText())
    file, signed = (shell(*encrypt, *options, input=b"hello").out for options in ((), ("--sign", "signer")))
    assert both.device.decrypt(file) == b"hello"
    assert both.device.decrypt(signed, requireSigner=[public, f' "{signer["public"].upper()}"\r\n']) == b"hello"
    for ciphertext, complaint in ((file, "carries no signature"), (signed, f"signed by {signer['public']}")):
        with throws(f"SignerError: .*{complaint}"):
            both.device.decrypt(ciphertext, requireSigner=public)


@one_scheme
def test_files_are_read_as_people_save_them(node, both):
    forms = [
        *SAVED_FORMS.values(),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\n> ").encode(),
    ]
    for save in forms:
        key, params = save(both.key), save(both.fleet.params.read_text())
        for read in (bytes, lambda data: data.decode(errors="replace")):
            assert subscriber_for(node, read(key), "http://127.0.0.1:1").status()["name"] == "pümp 7"
            assert node["Sender"].load(read(params))["fingerprint"] == both.fleet.parameters.fingerprint.hex()


@one_scheme
def test_a_time_means_the_same_period(both):
    for at in ("2031-03-01", "2031-03-01 09:30", "2031-03-01t00:30:05+01:00", 1930000000.5):
        theirs = both.sender.encrypt(b"", to="a", at=at, showPeriod=True)
        assert theirs[:11] == both.fleet.sender.encrypt(b"", to="a", at=at, show_period=True)[:11]
    before = time.time()
    shown = int.from_bytes(both.sender.encrypt(b"", to="a", at="+1d 12h", showPeriod=True)[3:11])
    assert before // 3600 + 36 <= shown <= time.time() // 3600 + 36


@one_scheme
def test_mistakes_are_named(node, both):
    params, encrypt, create = both.fleet.params.read_text(), both.sender.encrypt, node["Subscriber"].create
    mistakes = {
        "pass the file's contents": lambda: node["Sender"].load("authority/params.pub"),
        "is empty": lambda: node["Sender"].load(""),
        "cut short": lambda: node["Sender"].load(params[:-100]),
        "found a key record": lambda: node["Sender"].load(both.key),
        "found a parameters record": lambda: create(params),
        "pass the address of one as `bus`": lambda: create(both.key, state=node.memoryStore()),
        "run `keytide relay`": lambda: create(both.key, bus="kafka://127.0.0.1:1"),
        "exactly one name or one group": lambda: encrypt(b"", to="a", group="b"),
        '"sign" is no option': lambda: encrypt(b"", to="a", sign=both.signers[1]),
        "must be a SigningKey": lambda: encrypt(b"", to="a", signer="ktsign1"),
        "must be a string or bytes": lambda: encrypt({"a": 1}, to="a"),
        "U+0009": lambda: encrypt(b"", to="a\tb"),
        "not milliseconds": lambda: encrypt(b"", to="a", at=1930000000000),
        "is not a time": lambda: encrypt(b"", to="a", at="2031-02-30"),
        "before the authority was created": lambda: encrypt(b"", to="a", period=5),
        "at most 998998 bytes": lambda: encrypt(bytes(998_999), to="a", pad=True),
        "list of signers is empty": lambda: both.device.decrypt(b"\xcb", requireSigner=[]),
    }
    for complaint, mistake in mistakes.items():
        with pytest.raises(NodeError, match=r"^InputError") as caught:
            mistake()
        assert complaint in str(caught.value)


def test_a_state_belongs_to_one_holder(node, fleet):
    state = fleet.path / "state"
    subscriber_for(node, enrolled(fleet, "a"), "http://127.0.0.1:1", state=state)
    with throws('holds a key of "a"'):
        subscriber_for(node, enrolled(fleet, "b"), "http://127.0.0.1:1", state=state)
    assert node["Subscriber"].open(state).status()["name"] == "a"
    with throws("StateError: the state holds no key"):
        node["Subscriber"].open(fleet.path / "none")
