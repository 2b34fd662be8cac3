"""`lp`: the whole program, written out for HiGHS."""
