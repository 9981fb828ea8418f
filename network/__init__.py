"""Reaching servers and being reached: TLS and credentials, Redis, and the listening socket."""
