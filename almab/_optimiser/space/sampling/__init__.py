"""The `domain` of allowed settings, with `faces` and `random_walk` for those that random draws miss."""
