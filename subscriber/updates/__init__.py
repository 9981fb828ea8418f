"""Fetching updates, links and handovers into a home, from a bus, over HTTP or from a bundle."""
