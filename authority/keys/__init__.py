"""The master keys: one generation's, all of them together, and their file under its lock."""
