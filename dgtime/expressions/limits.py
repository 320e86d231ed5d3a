"""How large an expression and a table may be."""

MAX_EXPRESSION_LENGTH = 20_000
# UFL differentiates recursively, and takes about 11 of Python's 1,000 frames a level.
MAX_NESTING = 64
MAX_TABLE_ROWS = 2_000_000
