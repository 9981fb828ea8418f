"""The commands that act on an authority."""
