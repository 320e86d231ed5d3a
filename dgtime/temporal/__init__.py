"""Everything in time alone. It imports NumPy and SciPy, and knows nothing of meshes."""
