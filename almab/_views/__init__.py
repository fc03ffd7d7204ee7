"""What a study shows: plots, and advice on workers. Only its public methods are used."""
