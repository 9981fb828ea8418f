"""Operators' commands and joins through a relay, and their receipts."""
