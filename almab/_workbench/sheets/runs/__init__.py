"""The `round_trip`: `results` are read, a `campaign` asks for new runs, and `writing` adds them to the file."""
