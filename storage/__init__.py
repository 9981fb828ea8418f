"""Files, streams and SQLite databases, on the disks and hosts that users have."""
