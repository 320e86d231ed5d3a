"""Benchmarks of dgtime against rival methods and against itself: `python -m benchmarks`."""
