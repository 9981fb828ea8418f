"""Serves the public update records over HTTP. It holds no secret, and subscribers need not trust it."""

from keytide.relay.server import serve

__all__ = ["serve"]
