"""Serves updates and mail over HTTP, or writes updates as files. It holds no secret, and no one need trust it."""

from keytide.relay.admission import MessageLimits
from keytide.relay.server import serve
from keytide.relay.site_writer import export_site

__all__ = ["MessageLimits", "export_site", "serve"]
