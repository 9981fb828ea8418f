"""A sender, a subscriber and a publisher that follow docs/format.md and import nothing of Keytide's."""

from functools import reduce
from hashlib import sha256, shake_256

import msgpack
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature, pubkey_to_G1, signature_to_G2
from py_ecc.optimized_bls12_381 import FQ12, G2, add, curve_order, field_modulus, final_exponentiate, multiply, pairing


def derive(label, size, *inputs):
    parts = [f"keytide/1/{label}".encode(), *(x if isinstance(x, bytes) else x.to_bytes(32) for x in inputs)]
    return shake_256(b"".join(len(part).to_bytes(4) + part for part in parts)).digest(size)


def split(data, size):
    return [data[i : i + size] for i in range(0, len(data), size)]


def scalars(label, count, *inputs):
    return [int.from_bytes(part) % curve_order for part in split(derive(label, 48 * count, *inputs), 48)]


def read_gt(data):
    parts = list(map(int.from_bytes, split(data, 48)))
    return FQ12([parts[2 * k] - parts[2 * k + 1] for k in range(6)] + parts[1::2])


def write_gt(element):
    flat = list(map(int, element.coeffs))
    return b"".join(((flat[k] + flat[k + 6]) % field_modulus).to_bytes(48) + flat[k + 6].to_bytes(48) for k in range(6))


def paired(left, right):
    loops = (pairing(q, p, False) for p, q in zip(left, right, strict=True))
    return FQ12.one() / final_exponentiate(reduce(FQ12.__mul__, loops)) ** 3


def masked(value, element, c0):
    return (int.from_bytes(value) ^ int.from_bytes(derive("mask", 32, write_gt(element), c0))).to_bytes(32)


def make_c0(parameters, identity, period, sigma):
    _, _, scheme, *_, bases, _, _, _ = msgpack.unpackb(parameters)
    n, blocks = {"sxdh": (6, 1), "dlin": (9, 2)}[scheme]
    z = scalars("z", blocks, sigma, sha256(parameters).digest(), identity, period)
    points = list(map(pubkey_to_G1, split(bases, 48)))
    weights = [k * factor % curve_order for k in z for factor in (1, identity, period)]
    return z[0], b"".join(G1_to_pubkey(reduce(add, map(multiply, points[i::n], weights))) for i in range(n))


def encapsulate(parameters, identity, period, sigma):
    z, c0 = make_c0(parameters, identity, period, sigma)
    capsule = c0 + masked(sigma, read_gt(msgpack.unpackb(parameters)[7]) ** z, c0)
    return capsule, derive("payload-key", 32, sigma, capsule)


def encrypt(parameters, name, period, sigma, plaintext):
    capsule, key = encapsulate(parameters, scalars("name", 1, name.encode())[0], period, sigma)
    header = bytes([0xCB, 1, 2 if msgpack.unpackb(parameters)[2] == "dlin" else 0]) + capsule
    return header + ChaCha20Poly1305(key).encrypt(bytes(12), b"\0" + plaintext + b"\x80", header)


def period_key(capacity, leaf, vectors, nodes):
    path = [(capacity + leaf) >> height for height in reversed(range(capacity.bit_length()))]
    ((node, update),) = [pair for pair in nodes if pair[0] in path]
    private = split(vectors, len(update))[path.index(node)]
    return [
        add(signature_to_G2(a), signature_to_G2(b)) for a, b in zip(split(private, 96), split(update, 96), strict=True)
    ]


def decrypt(key, chunk, message, index):
    """A signed message with its period shown, for the key's `index`-th recipient."""
    _, _, parameters, _, leaf, _, name, groups, paths, _ = msgpack.unpackb(key)
    fields, (_, _, fingerprint, period, _, first, end, nodes, signature) = (
        msgpack.unpackb(parameters),
        msgpack.unpackb(chunk),
    )
    Ed25519PublicKey.from_public_bytes(fields[9]).verify(signature, chunk[:-64])
    assert fingerprint == sha256(parameters).digest() and first <= leaf < end and message[3:11] == period.to_bytes(8)
    merged = period_key(fields[3], leaf, paths[index], nodes)
    header = message[: 11 + 48 * len(merged) + 32]
    c0, text = header[11:-32], [name, *groups][index].encode()
    sigma = masked(header[-32:], paired(list(map(pubkey_to_G1, split(c0, 48))), merged), c0)
    assert make_c0(parameters, scalars("group" if index else "name", 1, text)[0], period, sigma)[1] == c0
    inside = ChaCha20Poly1305(derive("payload-key", 32, sigma, header[11:])).decrypt(
        bytes(12), message[len(header) :], header
    )
    address = fingerprint + period.to_bytes(8) + bytes([bool(index)]) + len(text).to_bytes(2) + text
    Ed25519PublicKey.from_public_bytes(inside[1:33]).verify(
        inside[-64:], b"keytide/1/message" + address + header + inside[:-64]
    )
    return inside[33:-64].rstrip(b"\0")[:-1]


def proof_holds(parameters, proof, purpose, digest):
    _, _, _, fingerprint, period, name, groups, challenge, responses = msgpack.unpackb(proof)
    fields = msgpack.unpackb(parameters)
    points, n = list(map(pubkey_to_G1, split(fields[8], 48))), len(responses[0]) // 96
    ids = scalars("name", 1, name.encode()) if name else []
    ids += [scalars("group", 1, group.encode())[0] for group in groups]
    commitments = []
    for identity, response in zip(ids, responses, strict=True):
        for number, block in enumerate(split(points, 3 * n)):
            a = [reduce(add, map(multiply, block[i::n], (1, identity, period))) for i in range(n)]
            value = paired(a, list(map(signature_to_G2, split(response, 96))))
            commitments.append(value if number else value / read_gt(fields[7]) ** int.from_bytes(challenge))
    subject = (purpose.encode(), fingerprint, period, len(ids), *ids)
    return challenge == derive("proof", 16, *subject, *map(write_gt, commitments), digest)


def hashed(label, *inputs):
    parts = [f"keytide/1/{label}".encode(), *inputs]
    return sha256(b"".join(len(part).to_bytes(4) + part for part in parts)).digest()


def prove_name(key, chunk, purpose, digest, randomness):
    """Under SXDH, for the chunk's period."""
    _, _, parameters, _, leaf, _, name, _, paths, _ = msgpack.unpackb(key)
    fields, (_, _, fingerprint, period, *_, nodes, _) = msgpack.unpackb(parameters), msgpack.unpackb(chunk)
    merged, (identity,) = period_key(fields[3], leaf, paths[0], nodes), scalars("name", 1, name.encode())
    subject, points = (purpose.encode(), fingerprint, period, 1, identity), split(fields[8], 48)
    a = [reduce(add, map(multiply, map(pubkey_to_G1, points[i::6]), (1, identity, period))) for i in range(6)]
    written = b"".join(map(G2_to_signature, merged))
    r = [multiply(G2, k) for k in scalars("proof-r", 6, randomness, 0, *subject, written, digest)]
    challenge = derive("proof", 16, *subject, write_gt(paired(a, r)), digest)
    response = (add(mask, multiply(point, int.from_bytes(challenge))) for mask, point in zip(r, merged, strict=True))
    claims = [fingerprint[:8], fingerprint, period, name, []]
    return msgpack.packb(["keytide-proof", 1, *claims, challenge, [b"".join(map(G2_to_signature, response))]])


def secret(key, chunk, group, name, parts, sigma, randomness):
    """The first record of a group's secret, from the key's name. Its value is for the period after the chunk's."""
    _, _, parameters, _, _, _, publisher, *_ = msgpack.unpackb(key)
    set_in, counter, value_id = version = [msgpack.unpackb(chunk)[3], 7, randomness[:8]]
    locator = hashed("secret-locator", b"\1", group.encode(), name.encode())
    tag = hashed("secret-tag", sha256(parameters).digest()[:8], publisher.encode(), locator)
    capsule, payload_key = encapsulate(parameters, scalars("group", 1, group.encode())[0], set_in + 1, sigma)
    body = msgpack.packb(["keytide-secret-contents", 1, parts]) + b"\x80"
    data = tag + set_in.to_bytes(8) + counter.to_bytes(8) + (set_in + 1).to_bytes(8) + value_id + capsule
    cipher = ChaCha20Poly1305(derive("secret-key", 32, payload_key))
    payload = cipher.encrypt(bytes(12), body + bytes(-len(body) % 256), data)
    fields = ["keytide-secret", 1, tag, locator, 1, [[version, set_in + 1, capsule, payload]]]
    digest = sha256(msgpack.packb([*fields, b""])).digest()
    return msgpack.packb([*fields, prove_name(key, chunk, "secret", digest, randomness)])
