"""The commands that carry public records: relays, exports and events."""
