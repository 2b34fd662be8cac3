"""The command line: a thin layer over `load`, `solve`, `sweep` and the tools.

Shell loops start it thousands of times, so each command imports what it needs only once it runs.
"""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence

from mhsolve.cli import exits
from mhsolve.cli.shortcut import plain_run
from mhsolve.cli.streams import prepare_streams, tell
from mhsolve.errors import ProblemError, failure
from mhsolve.sweeping import THREAD_VARIABLES

_OBJECTS_PER_COLLECTION = 20_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    # Our matrices are small: a pool of BLAS threads costs more to start than it ever saves.
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    prepare_streams()
    if arguments is not None:
        return _guarded(list(arguments))
    # The process is ours. Imports make many objects and no garbage, so look for it less often,
    # and not at all on the way out.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    code = _guarded(sys.argv[1:])
    _leave_if_held_up(code)
    gc.freeze()
    return code


def _leave_if_held_up(code: int) -> None:
    """Python would wait for a solver's thread that the time limit has already given up on."""
    from mhsolve.watch import work_was_left_running

    if work_was_left_running():
        os._exit(code)  # `show` and `tell` have flushed all that was written


def _guarded(arguments: list[str]) -> int:
    try:
        return _dispatch(arguments)
    except ProblemError as error:
        tell(str(error))
        return exits.BAD_INPUT
    except KeyboardInterrupt:
        return exits.INTERRUPTED
    except Exception as error:
        if os.environ.get("MHSOLVE_TRACEBACK"):
            raise
        tell(_apology(error))
        return exits.FAILED


def _dispatch(arguments: list[str]) -> int:
    if (options := plain_run(arguments)) is not None:
        from mhsolve.cli.run import run

        return run(**options)
    from mhsolve.cli.app import app

    try:
        app(args=arguments, prog_name="mhsolve")
    except SystemExit as leaving:
        return int(leaving.code or 0)
    return exits.DONE


def _apology(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use coarser grids, or --method dw, which needs the least."
    return (
        f"{failure(error)}\nThe fault is mhsolve's. Please report it with the problem file; "
        "MHSOLVE_TRACEBACK=1 shows where it happened."
    )
