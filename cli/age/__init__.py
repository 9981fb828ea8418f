"""The plugin for the age command, and the strings that call it."""
