"""Play campaigns again on a table of measured experiments."""
