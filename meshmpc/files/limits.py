"""How large a file may be. The manual's page on scenarios lists these."""

MAX_FILE_BYTES, MAX_TABLE_BYTES, MAX_UNPACKED = 32 * 2**20, 256 * 2**20, 64 * 2**20
MAX_CELLS, MAX_COLUMNS, MAX_ROWS = 25_000_000, 10_000, 2_500_000
# A table in long form has a row for each value, so it may be larger than one with a row for a time.
MAX_LOG_BYTES, MAX_LOG_CELLS, MAX_LOG_ROWS = 2**30, 100_000_000, 15_000_000
MAX_LINE = 4_000_000  # characters
MAX_ENTRIES = 1_000_000  # of a matrix
