"""Joining with a ticket: a device makes its own home."""
