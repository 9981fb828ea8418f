"""Reading from a relay, a cache or a static site, and posting to a relay."""
