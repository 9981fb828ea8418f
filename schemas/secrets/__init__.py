"""Secrets: named values, each with one place where its newest version lies."""
