"""The Rust extension: vector arithmetic on blst, and glue to the age crate. Not a public API."""

try:
    from keytide.native import _core as core
except ImportError as error:
    raise ImportError(
        f"Keytide's native extension cannot be loaded ({error}); install Keytide again, with Rust on the PATH"
    ) from error

__all__ = ["core"]
