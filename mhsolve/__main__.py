"""`python -m mhsolve` is the `mhsolve` command."""

import sys

from mhsolve.cli import main

if __name__ == "__main__":
    sys.exit(main())
