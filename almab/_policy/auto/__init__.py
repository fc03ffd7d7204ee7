"""Our default method. `policy` decides what kind of run comes next; the other modules each do one kind."""
