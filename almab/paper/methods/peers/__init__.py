"""Other optimisers, wrapped so that they can be run on the same problems as ours."""
