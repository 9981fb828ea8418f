"""How every record is encoded, signed, framed and written as text."""
