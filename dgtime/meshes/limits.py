"""How large a mesh may be. Each limit is checked before anything of that size exists."""

MAX_CELLS = 100_000_000
MAX_UNKNOWNS_PER_RANK = 20_000_000
# By dimension: the generated code of an element grows as its degree to the power 2·dimension.
MAX_SPACE_DEGREE = {1: 20, 2: 12, 3: 8}
# Different numbers in one set of tags.
MAX_TAGS = 10_000
