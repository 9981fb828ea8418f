"""Making each period's update, and keeping track of which are out."""
