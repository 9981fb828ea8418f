"""docs/more-vectors.json: names, the steps between the known answers, a revoked leaf, and what must be refused."""

import json

import pytest

from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import InputError, NoKeyError
from keytide.schemas.key_file import KeyFile
from keytide.schemas.names import canonical
from keytide.schemas.parameters import Parameters
from keytide.subscriber import Subscriber
from keytide.subscriber.home.home import Home
from keytide.subscriber.updates.intake import Intake
from tests.format import from_the_manual as manual
from tests.format.test_vectors import VECTORS
from tests.harness.servers import ROOT

MORE = json.loads((ROOT / "docs/more-vectors.json").read_text())


@pytest.fixture(params=VECTORS, ids=lambda vector: vector["given"]["scheme"])
def vector(request):
    known = {name: bytes.fromhex(value) for name, value in request.param["answers"].items()}
    return request.param["given"], known, MORE[request.param["given"]["scheme"]]


def device_with(path, key, chunk):
    device = Subscriber(Home.install(path, KeyFile.decode(key)))
    Intake(device.keyring, device.home.current.leaf).take([chunk])
    return device


@pytest.mark.parametrize("case", MORE["names"], ids=lambda case: case["about"])
def test_a_name(case):
    if case["name"] is None:
        with pytest.raises(InputError):
            canonical(case["text"])
    else:
        assert canonical(case["text"]) == case["name"] == canonical(case["name"])


def test_the_steps_lead_to_the_known_message(vector, tmp_path):
    given, known, more = vector
    steps, sigma = {name: bytes.fromhex(value) for name, value in more["steps"].items()}, bytes.fromhex(given["sigma"])
    z, c0 = manual.make_c0(known["parameters"], int.from_bytes(known["name_id"]), given["period"], sigma)
    mask = manual.derive("mask", 32, steps["gt_alpha_to_z_0"], c0)
    capsule = c0 + bytes(a ^ b for a, b in zip(sigma, mask, strict=True))
    assert (steps["z"][:32], steps["c0"], steps["mask"]) == (z.to_bytes(32), c0, mask)
    assert known["message"][3:].startswith(capsule)
    assert steps["payload_key"] == manual.derive("payload-key", 32, sigma, capsule)
    device = device_with(tmp_path, known["key"], known["chunk"])
    assert device.keyring._period_key(device.home.nodes(given["period"])[0], 0).vector.encode() == steps["period_key"]


def test_the_chunk_proves_that_the_other_leaf_is_revoked(vector, tmp_path):
    given, known, more = vector
    device = device_with(tmp_path, bytes.fromhex(more["revoked"]["key"]), known["chunk"])
    assert device.status().revoked_from == more["revoked"]["revoked_from"] == given["period"]
    with pytest.raises(NoKeyError):
        device.decrypt(known["message"])


def test_what_must_be_refused(vector, tmp_path):
    _, known, more = vector
    device = device_with(tmp_path, known["key"], known["chunk"])
    readers = {
        "parameters": Parameters.decode,
        "key": KeyFile.decode,
        "chunk": lambda data: Chunk.verify(data, device.keyring.parameters),
        "message": device.decrypt,
    }
    for case in more["refused"]:
        error = {"damaged": InputError, "no key": NoKeyError, "upgrade": InputError}[case["result"]]
        with pytest.raises(error) as caught:
            readers[case["kind"]](bytes.fromhex(case["bytes"]))
        assert ("upgrade" in str(caught.value)) == (case["result"] == "upgrade"), case["about"]
