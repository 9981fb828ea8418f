"""A device's secrets: it fetches them, keeps each in its file, and runs the reload commands."""
