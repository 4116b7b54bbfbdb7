"""From data to weights: the time grid, multiband lattices, ROQ weights and their file."""
