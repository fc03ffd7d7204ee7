"""Storage: a study's log of events in a SQLite file, and the trials that those events describe."""
