"""The commands that act on a home."""
