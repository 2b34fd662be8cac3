"""Comparative statics: one solve at every point of a product of axes.

The command line reads this module before numpy loads, so it imports nothing.
"""

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
