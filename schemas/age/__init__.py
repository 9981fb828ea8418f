"""What Keytide shares with age: its files, its keys and its plugin's strings."""
