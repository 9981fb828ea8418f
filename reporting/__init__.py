"""How Keytide tells people things: its errors, and text that is safe to show."""
