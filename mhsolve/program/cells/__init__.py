"""The best choice in a cell, for given weights on its curves. The bound rests on these."""
