"""SciPy's SLSQP against Uno's filter SQP, each put behind the hybrid's door to an SQP solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import unopy

import mhsolve
from benchmarks.cases import Case
from mhsolve.arrays import Floats
from mhsolve.solvers.backends import sqp
from mhsolve.watch import Watch

_SURE = {"formulation.lotteries": "none", "c.continuous": True}
_PROBLEMS = {
    "su-judd": Case("su-judd"),
    "random-pay, deterministic": Case("random-pay", _SURE),
}


def by_uno(program: sqp.SmoothProgram, start: Floats, watch: Watch) -> tuple[Floats, Floats]:
    """As `sqp.maximise`. Like SLSQP, it builds its Hessian from gradients."""
    rows = sqp._remembering(lambda z: np.nan_to_num(program.rows(z), nan=-1e10))
    slopes = sqp._remembering(lambda z: np.nan_to_num(program.jacobian(z), posinf=0, neginf=0))

    def filling(values: Callable[[Floats], Floats]) -> Callable[[Floats, Floats], None]:
        return lambda z, out: np.copyto(out, values(np.clip(z, program.low, program.high)))

    count, equal = len(start), program.equal[1:]
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, count, unopy.ZERO_BASED_INDEXING)
    model.set_variables_lower_bounds(program.low)
    model.set_variables_upper_bounds(program.high)
    model.set_objective(
        unopy.MINIMIZE,
        lambda z: -rows(np.clip(z, program.low, program.high))[0],
        filling(lambda z: -slopes(z)[0]),
    )
    model.set_constraints(
        len(equal),
        filling(lambda z: rows(z)[1:]),
        np.where(equal, 0, -sqp._GIVE),
        np.where(equal, 0, np.inf),
        len(equal) * count,
        *np.indices((len(equal), count)).reshape(2, -1).tolist(),
        filling(lambda z: slopes(z)[1:].ravel()),
    )
    model.set_initial_primal_iterate(np.clip(start, program.low, program.high))
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    options = {"logger": "SILENT", "hessian_model": "LBFGS", "max_iterations": sqp.STEPS}
    tolerances = {"primal_tolerance": sqp._ACCURACY, "dual_tolerance": sqp._ACCURACY**0.5}
    for name, value in (options | tolerances).items():
        solver.set_option(name, value)
    found = solver.optimize(model)
    end = np.clip(np.array(found.primal_solution)[:count], program.low, program.high)
    return end, np.append(1, np.array(found.constraint_dual_solution)[: len(equal)])


def compared() -> Iterator[list[str]]:
    for name, case in _PROBLEMS.items():
        for label, maximise in (("SLSQP", sqp.maximise), ("unopy", by_uno)):
            yield [name, label, *_solved(case, maximise)]


def _solved(case: Case, maximise: Callable[..., tuple[Floats, Floats]]) -> list[str]:
    times = []

    def timed(*arguments: Any) -> tuple[Floats, Floats]:
        started = perf_counter()
        found = maximise(*arguments)
        times.append(perf_counter() - started)
        return found

    with patch.object(sqp, "maximise", timed):
        result = mhsolve.solve(mhsolve.load(case.path, case.overrides), "hybrid")
    value = "none" if result.objective is None else f"{result.objective:.9g}"
    return [str(len(times)), f"{1000 * sum(times):,.1f} ms", f"{value}, {result.status}"]
