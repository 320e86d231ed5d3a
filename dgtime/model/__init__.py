"""A case as an object for notebooks, sweeps and fits: built once, and run many times."""
