"""Encrypts messages and files. Loads no network library unless it is asked to send."""

from keytide.schemas.signing import SigningKey
from keytide.sender.sender import Sender

__all__ = ["Sender", "SigningKey"]
