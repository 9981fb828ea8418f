"""Secrets on a relay, a site and in a bundle."""
