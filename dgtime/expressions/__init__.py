"""The formula language of case files: its grammar, and its meaning in NumPy and UFL."""
