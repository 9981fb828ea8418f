"""The history of every change: the ledger, its copy on the bus, recovery and backup."""
