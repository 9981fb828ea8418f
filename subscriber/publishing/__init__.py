"""A publisher's secrets: it sets them, keeps their values, and publishes them again in time."""
