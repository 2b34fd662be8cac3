"""The one door to HiGHS: minimise cost · x over x ≥ 0, with warm starts.

HiGHS reports trouble by return code and carries on, so every code is checked here. In a
minimisation the dual of a binding ≥ row is positive.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import highspy
import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.errors import SolverError
from mhsolve.watch import Stopped, Watch

TOLERANCE = 1e-10  # the least that HiGHS accepts
_SMALLEST = 1e-12  # HiGHS drops coefficients up to this
_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it cannot be interrupted, and these programs give it nothing to remove
    "simplex_strategy": 0,  # primal after new columns, dual after new rows
    "simplex_scale_strategy": 0,  # the caller has scaled by what matters
    "small_matrix_value": _SMALLEST,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}
# Tried in turn, each from a cold start, when a run ends without an answer.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {"simplex_strategy": 1},
    {"simplex_strategy": 4},
    {"simplex_strategy": 1, "simplex_scale_strategy": 2},
    {"simplex_scale_strategy": 2, "presolve": "on"},
    {"solver": "ipm"},
    {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8},
)
_WATCHED_NONZEROS = 10_000  # a smaller program is solved before anyone could tell
_DEAF_NONZEROS = 1_000_000  # HiGHS sets up without polling, which takes seconds on a larger one


class Highs:
    def __init__(self, watch: Watch, algorithm: str = "simplex") -> None:
        self.watch = watch
        self._highs = highspy.Highs()
        self._options = _OPTIONS | {"solver": algorithm}
        self._set(self._options)
        self._watched = self._warm = False
        self.nonzeros = 0

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            _checked(self._highs.setOptionValue(name, value), f"the option {name}")

    def _packed(self, index: Ints, values: Floats) -> tuple[int, Ints, Ints, Floats]:
        """Lines of (index, values), both (lines, m), in compressed form."""
        if not np.isfinite(values).all():
            raise SolverError("a coefficient of the linear program overflowed")
        kept = abs(values) > _SMALLEST
        counts = kept.sum(1)
        entries = values[kept]
        self.nonzeros += len(entries)
        where = index[kept] if index.ndim == 2 else index[kept.nonzero()[1]]
        return len(entries), counts.cumsum() - counts, where, entries

    def add_columns(self, cost: Floats, upper: Floats, rows: Ints, values: Floats) -> None:
        if not np.isfinite(cost).all():
            raise SolverError("a cost of the linear program overflowed")
        n = len(cost)
        added = self._highs.addCols(n, cost, np.zeros(n), upper, *self._packed(rows, values))
        _checked(added, "new columns")

    def add_rows(self, lower: Floats, upper: Floats, columns: Ints, values: Floats) -> None:
        added = self._highs.addRows(len(lower), lower, upper, *self._packed(columns, values))
        _checked(added, "new rows")

    def set_costs(self, cost: Floats) -> None:
        _checked(self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost), "new costs")

    def set_upper(self, columns: Ints, upper: float) -> None:
        n = len(columns)
        changed = self._highs.changeColsBounds(n, columns, np.zeros(n), np.full(n, upper))
        _checked(changed, "new bounds")

    def set_row(self, row: int, lower: float, upper: float) -> None:
        _checked(self._highs.changeRowBounds(row, lower, upper), "a new right-hand side")

    def run(self) -> bool:
        """True at an optimum, and False if HiGHS finds the program infeasible."""
        self.watch.check()
        if self.nonzeros > _WATCHED_NONZEROS and not self._watched:
            self._start_watching()
        # From a cold start these programs have few rows and very many columns, which is where the
        # primal method is 10 to 25 times quicker than the dual one that HiGHS would choose.
        self._set({"simplex_strategy": 0 if self._warm else 4})
        status, self._warm = self._attempt(), True
        for remedy in _REMEDIES:
            if status in (_Status.kOptimal, _Status.kInfeasible):
                break
            self.watch.check()
            self._highs.clearSolver()
            self._set(remedy)
            status = self._attempt()
            self._set(self._options)
        if status not in (_Status.kOptimal, _Status.kInfeasible):
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(status)}")
        return bool(status == _Status.kOptimal)

    def _attempt(self) -> Any:
        # Without a cap, a run that cycles would never return.
        size = self._highs.getNumRow() + self._highs.getNumCol()
        self._highs.setOptionValue("simplex_iteration_limit", 2000 + 20 * size)
        self._highs.setOptionValue("ipm_iteration_limit", 500)
        self._call()
        status = self._highs.getModelStatus()
        if status == _Status.kInterrupt:
            raise Stopped
        return status

    def _call(self) -> None:
        if self.nonzeros <= _DEAF_NONZEROS:
            run_alone(self._highs)
        elif not self.watch.wait_for(partial(run_alone, self._highs)):
            self._highs = highspy.Highs()  # the old one still belongs to its thread
            raise Stopped

    def _start_watching(self) -> None:
        """Poll from inside the run, which also lets Python see Ctrl-C."""
        watch = self.watch

        def poll(event: Any) -> None:
            event.data_in.user_interrupt = watch.expired()

        self._highs.cbSimplexInterrupt.subscribe(poll)
        self._highs.cbIpmInterrupt.subscribe(poll)
        self._watched = True

    def solution(self) -> tuple[Floats, Floats]:
        """The columns' values and the rows' duals; after an interruption, however far they got."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value, float), np.array(solution.row_dual, float)


def run_alone(highs: Any) -> None:
    """Run on one thread, and leave the number of threads free for the user's own later solves.

    HiGHS fixes that number at its first run, until its scheduler is reset.
    """
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _Status.kNotset:
        highs.setOptionValue("threads", 0)  # the user's own code has fixed another number
        highs.run()
    else:
        highs.resetGlobalScheduler(False)


def _checked(status: Any, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused {what}")
