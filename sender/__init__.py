"""Encrypts messages and files. Loads no network library unless it is asked to send."""

from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.mail.prepared import Prepared
from keytide.sender.sender import Sender

__all__ = ["Prepared", "Sender", "SigningKey"]
