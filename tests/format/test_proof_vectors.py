"""The known answers of docs/proof-vectors.json: from each backend, and from docs/format.md alone."""

import hashlib
import json
from types import SimpleNamespace

import pytest

from keytide.proofs import Author, Checker
from keytide.schemas.errors import InputError, ProofError
from keytide.schemas.key_file import KeyFile
from keytide.schemas.mail.message import Message
from keytide.schemas.proofs.notice import GATES, Names, Notice
from keytide.schemas.proofs.proof import Purpose
from keytide.schemas.proofs.token import Token, post_digest, to_header, token_digest
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from keytide.subscriber.home.home import Home
from keytide.subscriber.signing.prover import prover_for
from keytide.subscriber.updates.intake import Intake
from tests.format import from_the_manual as manual
from tests.harness.servers import ROOT

BASES, VECTORS = (json.loads((ROOT / "docs" / name).read_text()) for name in ("vectors.json", "proof-vectors.json"))


@pytest.fixture(params=[0, 1], ids=["sxdh", "dlin"])
def case(request):
    base, vector = BASES[request.param], VECTORS[request.param]
    key = KeyFile.decode(bytes.fromhex(base["answers"]["key"]))
    facts = base["given"] | vector | vector["given"] | {"key": key, "text": bytes.fromhex(vector["given"]["text"])}
    return SimpleNamespace(**facts, chunk=bytes.fromhex(base["answers"]["chunk"]))


def home_with(path, key, chunk):
    device = Subscriber(Home.install(path, key))
    Intake(device.keyring, key.slot).take([chunk])
    return device


def prover(device, case, name, groups):
    (update,) = device.home.nodes(case.period)
    return prover_for(device.keyring, update, name, groups, lambda _: bytes.fromhex(case.randomness))


def checker(case):
    return Checker(case.key.parameters, clock=lambda: case.time_ms / 1000)


def test_the_same_randomness_gives_the_same_bytes(case, tmp_path):
    device, digest = home_with(tmp_path, case.key, case.chunk), hashlib.sha256(case.text).digest()
    claims = {"name": (case.name, ()), "group": (None, (case.group,)), "name_and_group": (case.name, (case.group,))}
    provers = {label: prover(device, case, *each) for label, each in claims.items()}
    assert {label: each.prove(Purpose.FILE, digest).encode().hex() for label, each in provers.items()} == case.hold
    proof = provers["name"].prove(Purpose.TOKEN, token_digest(case.audience, case.expires))
    assert to_header(Token(case.audience, case.expires, proof.encode())) == case.token
    sender = Sender(case.key.parameters, random=lambda _: bytes.fromhex(case.sigma))
    message = sender.make_message(case.text, case.key.recipients[1], case.period, True, provers["name"], pad=True)
    assert message.hex() == case.message
    posted = provers["group"].prove(Purpose.POST, post_digest(case.mailbox, case.time_ms, message))
    assert to_header(posted) == case.post


def test_the_reference_backend_makes_and_checks_the_same_proof(case, tmp_path, monkeypatch):
    home_with(tmp_path, case.key, case.chunk).close()
    monkeypatch.setenv("KEYTIDE_BACKEND", "py_ecc")
    made = prover(Subscriber.open(tmp_path), case, case.name, ()).prove(
        Purpose.FILE, hashlib.sha256(case.text).digest()
    )
    assert made.encode().hex() == case.hold["name"]
    assert checker(case).verify(case.text, made.encode()).name == case.name


def test_what_must_hold_does(case):
    found = [checker(case).verify(case.text, bytes.fromhex(proof)) for proof in case.hold.values()]
    name, groups = case.name, (case.group,)
    assert found == [Author(*claims, case.period) for claims in ((name, ()), (None, groups), (name, groups))]
    assert checker(case).check_token(case.token, audience=case.audience) == found[0]


def test_what_must_fail_does(case):
    late_in_the_period = Checker(case.key.parameters, clock=lambda: case.time_ms / 1000 + 3599)
    assert len(case.fail) == 13
    for proof in case.fail.values():
        with pytest.raises((ProofError, InputError)):
            late_in_the_period.verify(case.text, bytes.fromhex(proof))


def test_a_gate_opens_the_notice(case, tmp_path):
    gate = home_with(tmp_path, KeyFile.decode(bytes.fromhex(case.gate_key)), case.chunk)
    notice = Notice.verify(bytes.fromhex(case.notice), case.key.parameters)
    opened = gate.open_message(notice.message)
    assert (opened.recipient, Names.decode(opened.plaintext).names) == (GATES, (case.name,))
    assert Message.decode(notice.message).shown_period == notice.effective_period - 1


def test_the_page_is_enough(case):
    label = "name_and_group" if case.scheme == "sxdh" else "name"
    facts = case.key.encoded_parameters, bytes.fromhex(case.hold[label]), "file", hashlib.sha256(case.text).digest()
    assert manual.proof_holds(*facts)
