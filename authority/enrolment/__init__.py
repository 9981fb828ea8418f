"""Issuing keys: one name or a list, the formats that lists come in, and the index of key files."""
