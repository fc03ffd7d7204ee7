"""The WaitForAny loop, and the workers that it keeps busy: simulated ones, or real ones on Ray."""
