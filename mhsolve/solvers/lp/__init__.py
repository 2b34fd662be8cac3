"""`lp`, and the lottery program as a linear program over any part of its variables and rows."""
