"""What a home keeps and tells of secrets, as a device and as a publisher."""
