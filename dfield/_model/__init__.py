"""A kernel and a measure as a model, and what follows from them before any cell is chosen."""
