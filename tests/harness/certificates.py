"""A throw-away certificate authority, and a certificate from it for 127.0.0.1."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def make_certificates(directory):
    """Writes ca.pem, cert.pem, key.pem, and both.pem for Kafka. The certificate serves servers and clients."""
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    now = datetime.datetime.now(datetime.UTC)

    def certify(name, subject_key, *extensions):
        builder = x509.CertificateBuilder(
            x509.Name.from_rfc4514_string("CN=test-ca"),
            x509.Name.from_rfc4514_string(f"CN={name}"),
            subject_key.public_key(),
            x509.random_serial_number(),
            now - datetime.timedelta(hours=1),
            now + datetime.timedelta(days=1),
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        return builder.sign(ca_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, False, False, False)
    identifier = x509.SubjectKeyIdentifier.from_public_key(ca_key.public_key())
    ca = certify("test-ca", ca_key, x509.BasicConstraints(True, None), signs_certificates, identifier)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    cert = certify("test", key, loopback, x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()))
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    for name, data in {"ca": ca, "cert": cert, "key": private, "both": private + cert}.items():
        (directory / f"{name}.pem").write_bytes(data)
