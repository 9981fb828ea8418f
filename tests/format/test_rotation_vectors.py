"""Links, handovers and mailboxes: by Keytide, and by the format page alone."""

import hashlib
import json

import msgpack
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from keytide.schemas.handover import Handover
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage
from tests.harness.servers import ROOT

VECTORS = json.loads((ROOT / "docs/rotation-vectors.json").read_text())
RECORDS = {name: bytes.fromhex(value) for name, value in VECTORS.items() if isinstance(value, str)}


def test_keytide_follows_the_link_and_opens_the_handover():
    start = Lineage(Parameters.decode(RECORDS["parameters"]))
    old, new = start.extended([RECORDS["link"], RECORDS["retirement"]]).generations
    assert (old.retired_from, new.first_period, new.parameters.fingerprint) == (
        500020,
        500010,
        RECORDS["new_fingerprint"],
    )
    assert Handover.verify(RECORDS["handover"], new.parameters).open(RECORDS["handover_key"]) == RECORDS["new_key"]
    assert {name: new.parameters.mailbox(Recipient(name)) for name in VECTORS["mailboxes"]} == VECTORS["mailboxes"]
    assert start.extended(map(bytes.fromhex, VECTORS["refused_links"].values())) == start


def test_the_page_is_enough():
    *link, by_old, by_new, by_root = msgpack.unpackb(RECORDS["link"])
    old, new = msgpack.unpackb(RECORDS["parameters"]), msgpack.unpackb(link[3])
    for key, signature in ((old[9], by_old), (new[9], by_new), (old[12], by_root)):
        Ed25519PublicKey.from_public_bytes(key).verify(signature, msgpack.packb([*link, None, None, None]))
    parts = (
        b"keytide/1/handover-key",
        msgpack.unpackb(RECORDS["old_key"])[8][0][-576:],
        hashlib.sha256(link[3]).digest(),
    )
    key = hashlib.shake_256(b"".join(len(part).to_bytes(4) + part for part in parts)).digest(32)
    nonce, payload = msgpack.unpackb(RECORDS["handover"])[4:6]
    assert ChaCha20Poly1305(key).decrypt(nonce, payload, None).rstrip(b"\0") == RECORDS["new_key"] + b"\x80"
    for name, mailbox in VECTORS["mailboxes"].items():
        digest = hashlib.sha256(b"keytide/1/mailbox" + new[13][0] + name.encode()).digest()
        assert 1 + int.from_bytes(digest[:8]) % new[11] == mailbox
