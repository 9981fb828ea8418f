"""The commands that need only `params.pub`."""
