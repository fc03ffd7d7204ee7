"""The problems on which methods are run: formulas, measured tables, and their common random numbers."""
