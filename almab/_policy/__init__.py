"""From the trials so far to the next setting: Algorithm 1 with its region bandit, and `auto`."""
