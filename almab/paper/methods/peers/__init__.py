"""Optimisers that `stepwise.drive` can ask and tell."""
