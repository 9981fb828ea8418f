"""A gate: it lets live keys pass, and learns of revocations by name."""
