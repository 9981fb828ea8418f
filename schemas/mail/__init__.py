"""Messages, and the records that carry them to and from a relay."""
