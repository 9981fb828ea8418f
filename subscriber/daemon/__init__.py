"""`keytide subscribe` as a service: its loop, hooks, socket and monitoring."""
