"""Sizes past which mhsolve refuses a problem, before it allocates anything."""

FILE_BYTES = 50_000_000
SHEET_CELLS = 10_000_000  # of a workbook's sheet or a data frame
FORMULA_LENGTH = 20_000  # characters
FORMULA_DEPTH = 100  # nested brackets, calls, signs and powers
PARAMETERS = 2_000
GRID_POINTS = 10_000_000  # of one role: the product over its variables
VARIABLES = 12  # of one role
TABLE_ENTRIES = 100_000_000  # numbers in any one array, such as technology or tabulated utility
CLUB_BLOCKS = 2_000_000  # actions × inputs × types^jobs, for one kind of club
TYPES = 20_000
PROMISES = 5_000
STATES = 5_000
PERIODS = 1_000
SWEEP_POINTS = 1_000_000
