"""`printable` under its public path, for programs that show received text on a terminal."""

from keytide.reporting.text import printable

__all__ = ["printable"]
