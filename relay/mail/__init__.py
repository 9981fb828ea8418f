"""Mail through a relay: posting it, and reading it by the page."""
