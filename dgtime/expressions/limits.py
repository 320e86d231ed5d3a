"""How large an expression and a table may be."""

MAX_EXPRESSION_LENGTH = 20_000
# UFL differentiates recursively, and takes about 11 of Python's 1,000 frames a level.
MAX_NESTING = 64
MAX_TABLE_ROWS = 1_000_000
# Each switch in time ends a step.
MAX_SWITCHES = 1_000_000
