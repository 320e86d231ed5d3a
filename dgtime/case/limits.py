"""What a case file may ask for. Each limit is checked before anything of that size exists."""

FORMAT = 1
MAX_FILE_BYTES = 16 * 2**20
MAX_EXPRESSION_LENGTH = 20_000
# UFL differentiates recursively, and takes about 11 of Python's 1,000 frames a level.
MAX_NESTING = 64
MAX_CELLS = 100_000_000
MAX_UNKNOWNS_PER_RANK = 20_000_000
# By dimension: the generated code of an element grows as its degree to the power 2·dimension.
MAX_SPACE_DEGREE = {1: 20, 2: 12, 3: 8}
