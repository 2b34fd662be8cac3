"""Where prices are not unique, the least ones: what relaxing participation would really gain.

A type who gets nothing is held there by the ends of its ranges as well as by participation. A
barrier shares the price between them, and can leave any amount too much on both.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mhsolve.solvers.backends.integer import IntegerProgram, solve_integer
from mhsolve.solvers.backends.interior import End
from mhsolve.solvers.screening.smooth import SmoothProblem
from mhsolve.watch import Watch

_AT_END = 1e-8  # of a variable's size
_MOST_ROWS = 5_000  # that bind. With more, the linear program would cost more than the solve


def with_least_prices(problem: SmoothProblem, end: End, watch: Watch) -> End:
    """Move the multipliers in ways that no variable feels, unless its range takes up the change."""
    program, rows = problem.program, np.flatnonzero(end.binds)
    at_low, at_high = end.x - problem.low <= _AT_END, problem.high - end.x <= _AT_END
    joins = (rows + 1 >= len(program.totals)) & (rows + 1 < program.first_lie)
    if program.binding or len(rows) > _MOST_ROWS or not (joins.any() and (at_low | at_high).any()):
        return end
    gradient, pattern, entries, _ = problem.derivatives(end.x, end.z)
    pulls = sparse.csr_array((entries, (pattern.rows, pattern.columns)), pattern.shape)[rows].T
    held = gradient + pulls @ end.z[rows]  # what the ends of the ranges push against
    weights = joins / problem.units[rows + 1]
    change = IntegerProgram(
        -weights / weights.max(),
        pulls,
        np.where(at_low, -np.inf, np.where(at_high, np.minimum(-held, 0), 0)),
        np.where(at_high, np.inf, np.where(at_low, np.maximum(-held, 0), 0)),
        np.where(problem.equal[rows], -np.inf, -end.z[rows]),
        np.full(len(rows), np.inf),
        np.zeros(len(rows), bool),
    )
    found = solve_integer(change, watch)
    if found.x is None or not found.finished:
        return end
    z = end.z.copy()
    z[rows] += found.x
    return end._replace(z=np.where(problem.equal, z, np.maximum(z, 0)))
