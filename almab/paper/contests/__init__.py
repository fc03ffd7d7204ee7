"""Methods set against each other on problems, with their jobs cached."""
