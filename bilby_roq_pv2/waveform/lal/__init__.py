"""Any approximant that LAL can evaluate on a sequence of frequencies."""
