"""The exit codes."""

DONE = 0
FAILED = 1  # our fault, a failed `verify`, or methods that disagree
BAD_INPUT = 2
INFEASIBLE = 3
STOPPED = 4
INTERRUPTED = 130

OF_STATUS = {"optimal": DONE, "feasible": DONE, "infeasible": INFEASIBLE, "stopped": STOPPED}
