import os

from mhsolve.sweeping import THREAD_VARIABLES

# Before numpy loads: the tests run side by side, and BLAS threads would only compete with them.
for variable in THREAD_VARIABLES:
    os.environ.setdefault(variable, "1")

# Dozens of tests start the command afresh, and each would otherwise compile the whole package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
