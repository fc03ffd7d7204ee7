"""Who evaluates: the WaitForAny loop, on Ray or on a virtual clock."""
