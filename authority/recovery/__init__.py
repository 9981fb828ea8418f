"""Bringing a stale or emptied registry up to date, on its old bus or on a new one."""
