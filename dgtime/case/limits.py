"""What a case file may be."""

FORMAT = 1
MAX_FILE_BYTES = 16 * 2**20
MAX_SPECIES = 32
