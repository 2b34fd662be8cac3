"""The exit codes."""

DONE = 0
FAILED = 1  # our fault, a failed `verify`, or methods that disagree
BAD_INPUT = 2
INFEASIBLE = 3
STOPPED = 4
INTERRUPTED = 130

_OF_STATUS = {
    "invalid": BAD_INPUT,
    "optimal": DONE,
    "feasible": DONE,
    "infeasible": INFEASIBLE,
    "stopped": STOPPED,
}


def of_status(status: str, raw: bool = False) -> int:
    """An approximate contract is a success only where the `raw` average was asked for."""
    return DONE if raw and status == "approximate" else _OF_STATUS.get(status, FAILED)
