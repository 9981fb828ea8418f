"""The running authority: workers, operators' commands, monitoring and the status page."""

from keytide.authority.service.serving import serve

__all__ = ["serve"]
