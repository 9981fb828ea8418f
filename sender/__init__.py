"""Encrypts messages and files. Loads no network library unless it is asked to send."""

from keytide.schemas.prepared import Prepared
from keytide.schemas.signing import SigningKey
from keytide.sender.sender import Sender

__all__ = ["Prepared", "Sender", "SigningKey"]
