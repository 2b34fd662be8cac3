"""The door to HiGHS's integer solver: maximise gain · x, with some of x whole numbers.

HiGHS holds rows and integrality only to about 1e-9, in the caller's units. So scale each row by
what is at stake in it, and audit what comes back.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.errors import SolverError
from mhsolve.solvers.backends.highs import run_alone
from mhsolve.watch import Watch

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "mip_feasibility_tolerance": 1e-9,  # the default passes contracts that the audit fails
    "primal_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 0.0,
}
_UNFINISHED = (_Status.kInterrupt, _Status.kTimeLimit, _Status.kSolutionLimit)


class IntegerProgram(NamedTuple):
    """Maximise gain · x subject to row_low ≤ matrix @ x ≤ row_high and low ≤ x ≤ high."""

    gain: Floats  # (columns,)
    matrix: Any  # (rows, columns), a scipy.sparse array
    row_low: Floats  # (rows,), and −∞ where there is no limit
    row_high: Floats
    low: Floats  # (columns,)
    high: Floats
    whole: Flags  # (columns,)


class IntegerAnswer(NamedTuple):
    x: Floats | None  # the best point found, with its whole numbers rounded
    bound: float  # by HiGHS's own branch and bound: −∞ if nothing is feasible, ∞ if it has none
    finished: bool  # false if time or nodes ran out


def solve_integer(
    program: IntegerProgram,
    watch: Watch,
    gap: float = 0.0,
    start: Floats | None = None,
    most_nodes: int | None = None,
) -> IntegerAnswer:
    """Search until the bound is within `gap` of the best point. `start` is a feasible point.

    When time is up it returns what it has, so call `watch.check()` once that is put away.
    """
    highs = highspy.Highs()
    options = _OPTIONS | {"mip_abs_gap": float(gap)}
    if most_nodes is not None:
        options["mip_max_nodes"] = most_nodes
    for name, value in options.items():
        _accepted(highs.setOptionValue(name, value), f"the option {name}")
    _load(highs, program)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

    # HiGHS does not poll in its presolve, so it runs on a thread that can be left behind.
    improved: list[Floats] = []

    def poll(event: Any) -> None:
        event.data_in.user_interrupt = watch.expired()

    def keep(event: Any) -> None:
        improved[:] = [np.array(event.data_out.mip_solution, float)]

    highs.cbMipInterrupt.subscribe(poll)
    highs.cbMipImprovingSolution.subscribe(keep)
    if not watch.wait_for(partial(run_alone, highs)):
        return IntegerAnswer(_rounded(program, improved[0]) if improved else None, np.inf, False)

    status, info = highs.getModelStatus(), highs.getInfo()
    if status == _Status.kInfeasible:
        return IntegerAnswer(None, -np.inf, True)
    if status != _Status.kOptimal and status not in _UNFINISHED:
        raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(status)}")
    x = None
    if info.primal_solution_status == int(highspy.kSolutionStatusFeasible):
        x = _rounded(program, np.array(highs.getSolution().col_value, float))
    bound = -info.mip_dual_bound if program.whole.any() else -info.objective_function_value
    return IntegerAnswer(x, float(bound), status == _Status.kOptimal)


def _load(highs: Any, program: IntegerProgram) -> None:
    matrix, columns = program.matrix.tocsr(), len(program.gain)
    matrix.sum_duplicates()
    if not (np.isfinite(matrix.data).all() and np.isfinite(program.gain).all()):
        raise SolverError("a coefficient of the integer program overflowed")
    every = np.arange(columns, dtype=np.int32)
    _accepted(highs.addVars(columns, program.low, program.high), "the columns")
    _accepted(highs.changeColsCost(columns, every, -program.gain), "the costs")
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    _accepted(highs.addRows(matrix.shape[0], program.row_low, program.row_high, *entries), "a row")
    kinds = program.whole.astype(np.uint8)
    _accepted(highs.changeColsIntegrality(columns, every, kinds), "the whole numbers")


def _rounded(program: IntegerProgram, x: Floats) -> Floats:
    return np.where(program.whole, x.round(), x)


def _accepted(status: Any, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused {what}")
