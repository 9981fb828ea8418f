"""`make bench`: measures Keytide beside its peers, and writes the tables and plots of docs/performance.md."""
