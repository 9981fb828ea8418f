"""The known answers of docs/vectors.json, from each backend, and from docs/format.md alone."""

import json

import pytest

from keytide.authority.keys.master_key import Master, make_parameters
from keytide.authority.registry.contract import Holder
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec import armor
from keytide.scheme import ribe
from keytide.scheme.derive import identity_scalar
from keytide.sender import Sender, SigningKey
from tests.format import from_the_manual as manual
from tests.harness.servers import ROOT

VECTORS = json.loads((ROOT / "docs/vectors.json").read_text())


def answers(given):
    seed, sigma, signer, plaintext = (
        bytes.fromhex(given[name]) for name in ("seed", "sigma", "signer_seed", "plaintext")
    )
    period, shape = (
        given["period"],
        [given[name] for name in ("scheme", "capacity", "partitions", "period_length", "first_period")],
    )
    parameters = make_parameters(seed, *shape)
    master, sender = Master(seed, parameters), Sender(parameters, random=lambda _: sigma)
    holder = Holder(given["name"], (given["group"],), given["leaf"], period * given["period_length"] * 1000)
    nodes = ribe.key_upd(master.key, master.tree, period, dict.fromkeys(given["revoked"], period))
    chunk = Chunk(parameters.fingerprint, period, given["revision"], 0, given["capacity"], tuple(nodes.items()))
    found = {
        "alpha": master.key.alpha.to_bytes(32),
        "name_id": identity_scalar(given["name"], group=False).to_bytes(32),
        "group_id": identity_scalar(given["group"], group=True).to_bytes(32),
        "parameters": parameters.encode(),
        "fingerprint": parameters.fingerprint,
        "key": armor.unwrap(master.key_file(holder, given["bus"])),
        "chunk": chunk.signed(master.signer).encode(),
        "message": sender.encrypt(plaintext, to=given["name"], period=period),
        "signed_group_message": sender.encrypt(
            plaintext, group=given["group"], period=period, show_period=True, signer=SigningKey(signer), pad=True
        ),
    }
    return {name: value.hex() for name, value in found.items()}


@pytest.fixture(params=VECTORS, ids=lambda vector: vector["given"]["scheme"])
def vector(request):
    return request.param


@pytest.mark.parametrize("backend", ["blst", "py_ecc"])
def test_backend_gives_the_known_answers(vector, backend, monkeypatch):
    monkeypatch.setenv("KEYTIDE_BACKEND", backend)
    assert answers(vector["given"]) == vector["answers"]


def test_a_sender_and_a_subscriber_written_from_the_manual_agree(vector):
    given, known = vector["given"], {name: bytes.fromhex(value) for name, value in vector["answers"].items()}
    plaintext, sigma = bytes.fromhex(given["plaintext"]), bytes.fromhex(given["sigma"])
    assert manual.encrypt(known["parameters"], given["name"], given["period"], sigma, plaintext) == known["message"]
    assert manual.decrypt(known["key"], known["chunk"], known["signed_group_message"], 1) == plaintext
