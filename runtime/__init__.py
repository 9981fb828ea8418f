"""Living inside a process: forks, event loops, and riding out faults."""
