"""What happened: the event log on disk, and the trials that it describes."""
