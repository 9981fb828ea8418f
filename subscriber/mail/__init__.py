"""Receiving: reading the mailboxes, trying each message, and holding those that wait for a key."""
