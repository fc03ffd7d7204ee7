"""What is run: Algorithm 1 and its baselines in batches, and other optimisers step by step."""
