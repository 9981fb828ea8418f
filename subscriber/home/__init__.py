"""What a device keeps, and what it makes of that: keys, stored updates, the rules and the status."""
