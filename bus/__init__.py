"""Moves bytes: Kafka, the embedded bus, and a relay's HTTP. No bus is trusted for anything."""
