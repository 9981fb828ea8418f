"""Opening a message: the period keys, the search for its period, and who wrote it."""
