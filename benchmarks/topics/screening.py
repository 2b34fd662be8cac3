"""Screening with many types, beside cvxpy and Clarabel, and our Newton method beside Uno's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np

import mhsolve
from benchmarks.cases import Case
from mhsolve.arrays import Floats
from mhsolve.solvers.backends.interior import End, Route, Smooth
from mhsolve.solvers.backends.newton_system import Derivatives
from mhsolve.watch import Watch

_LOCAL = ("optimal", "feasible")
_UNO_STEPS = 300  # in one round


def _column(problem: mhsolve.Problem, name: str) -> Floats:
    return np.array([kind.parameters[name] for kind in problem.types])


def _selling_two_goods(problem: mhsolve.Problem, most: float, curvature: float) -> float:
    """In the buyers' rents and quantities, with a row for every pair."""
    import cvxpy as cp

    taste = np.column_stack([_column(problem, "a"), _column(problem, "b")])
    true, claimed = np.nonzero(~np.eye(len(taste), dtype=bool))
    rent, x = cp.Variable(len(taste), nonneg=True), cp.Variable(taste.shape, bounds=[0, most])
    gain = cp.sum(cp.multiply(taste[true] - taste[claimed], x[claimed]), axis=1)
    profit = cp.sum(cp.multiply(taste, x)) - cp.sum(rent)
    if curvature:
        profit -= curvature * cp.sum_squares(x) / 2
    program = cp.Problem(cp.Maximize(profit), [rent[true] >= rent[claimed] + gain])
    return float(program.solve(solver=cp.CLARABEL))


def qualities_conic(problem: mhsolve.Problem) -> float:
    return _selling_two_goods(problem, 3, 1)


def bundling_conic(problem: mhsolve.Problem) -> float:
    return _selling_two_goods(problem, 1, 0)


def tax_conic(problem: mhsolve.Problem) -> float:
    """Made convex by hand: in the toil (y / w)^5 / 5, and with lies between neighbours only."""
    import cvxpy as cp

    w, mass = _column(problem, "w"), np.array([kind.mass for kind in problem.types])
    net, toil = cp.Variable(len(w)), cp.Variable(len(w), nonneg=True)
    ratio = (w[:-1] / w[1:]) ** 5
    rows = [
        net[1:] >= net[:-1] + cp.multiply(1 - ratio, toil[:-1]),
        net[:-1] >= net[1:] + cp.multiply(1 - 1 / ratio, toil[1:]),
        mass @ (cp.multiply(w, (5 * toil) ** 0.2) - net - toil) >= 0,
    ]
    return float(cp.Problem(cp.Maximize(mass @ cp.log(net)), rows).solve(solver=cp.CLARABEL))


def with_uno(problem: mhsolve.Problem) -> float:
    """Our own solve, with Uno in the place of our Newton method. It must pass the same audit."""
    with patch("mhsolve.solvers.screening.search.maximise", by_uno):
        result = mhsolve.solve(problem)
    assert result.status in _LOCAL, result.status
    return float(result.objective or 0)


def by_uno(problem: Smooth, start: Floats, watch: Watch, route: Route) -> End:
    """As `interior.maximise`. A library's rows are fixed, so it starts afresh as lies are added."""
    x, steps = start, 0
    while True:
        watch.check()
        found = _uno_round(problem, x, route)
        x = np.clip(np.array(found.primal_solution)[: len(x)], problem.low, problem.high)
        c, steps = problem.values(x)[1], steps + found.number_iterations
        z = np.array(found.constraint_dual_solution)[: len(c)]
        # No row is dropped, or the rounds could cycle.
        if problem.revise(x, 0 * c, 0.0) is None:
            error = max(found.solution_stationarity, found.solution_primal_feasibility)
            return End(x, np.where(problem.equal, z, abs(z)), (z > c) | problem.equal, error, steps)


def _uno_round(problem: Smooth, start: Floats, route: Route) -> Any:
    import unopy

    rows, latest = len(problem.equal), dict[str, Any]()

    def at(x: Floats, name: str, work: Callable[[Floats], Any]) -> Any:
        if name not in latest or not np.array_equal(latest[name][0], x):
            latest[name] = x.copy(), work(np.clip(x, problem.low, problem.high))
        return latest[name][1]

    def slopes(x: Floats) -> Derivatives:
        return at(x, "slopes", lambda x: problem.derivatives(x, np.zeros(rows)))

    first = slopes(start)
    lower = first.hessian[1] >= first.hessian[2]

    def hessian(x: Floats, weight: float, z: Floats, out: Floats) -> None:
        weight = max(weight, 1e-12)
        bends = problem.derivatives(np.clip(x, problem.low, problem.high), z / weight).hessian[0]
        out[:] = -weight * bends[lower]

    model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(start), unopy.ZERO_BASED_INDEXING)
    model.set_variables_lower_bounds(np.where(problem.low < -1e20, -np.inf, problem.low))
    model.set_variables_upper_bounds(np.where(problem.high > 1e20, np.inf, problem.high))
    model.set_objective(
        unopy.MINIMIZE,
        lambda x: -at(x, "values", problem.values)[0],
        lambda x, out: np.copyto(out, -slopes(x).gradient),
    )
    if rows:
        model.set_constraints(
            rows,
            lambda x, out: np.copyto(out, at(x, "values", problem.values)[1]),
            np.zeros(rows),
            np.where(problem.equal, 0, np.inf),
            len(first.jacobian),
            first.pattern.rows.tolist(),
            first.pattern.columns.tolist(),
            lambda x, out: np.copyto(out, slopes(x).jacobian),
        )
    places = (index[lower].tolist() for index in first.hessian[1:])
    model.set_lagrangian_hessian(lower.sum(), unopy.LOWER_TRIANGLE, *places, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_NEGATIVE)
    model.set_initial_primal_iterate(np.clip(start, problem.low, problem.high))
    solver = unopy.UnoSolver()
    solver.set_preset("ipopt")
    accuracy = max(route.accuracy, 1e-11)  # it seldom reaches the 1e-12 that ours is asked for
    options = {"logger": "SILENT", "max_iterations": _UNO_STEPS}
    options |= {"primal_tolerance": accuracy, "dual_tolerance": accuracy}
    options |= {"bound_relaxation_factor": 0.0, "barrier_initial_parameter": route.barrier}
    for name, value in options.items():
        solver.set_option(name, value)
    return solver.optimize(model)


def _beside(
    peer: Callable[..., float], file: str, overrides: dict[str, Any] | None = None, **keys: Any
) -> Case:
    keys.setdefault("agreement", 1e-6)
    return Case(file, overrides or {}, None, f"{__name__}.{peer.__name__}", **keys)


_THOUSAND, _ONE_START = {"w.points": 1000}, {"solver.hybrid.starts": 1}
CASES = {
    "two-traits": Case("two-traits", seconds=1, statuses=_LOCAL),
    "two-traits-36": Case("two-traits", {"w.points": 36}, seconds=30, statuses=_LOCAL),
    "no-income-effect-1000": _beside(tax_conic, "no-income-effect", _THOUSAND, seconds=0.5),
    "two-qualities": _beside(qualities_conic, "two-qualities", seconds=0.2),
    "two-qualities-400": _beside(qualities_conic, "two-qualities", {"n": 20}, ratio=10),
    "two-qualities-2500": Case("two-qualities", {"n": 50}, seconds=60, megabytes=2000),
    "bundling": _beside(bundling_conic, "bundling", seconds=0.3),
    # From one start each, and the two may end at different local optima.
    "two-traits-uno": _beside(with_uno, "two-traits", _ONE_START, agreement=1e-3, statuses=_LOCAL),
    "no-income-effect-uno": _beside(with_uno, "no-income-effect", _THOUSAND),
    "two-qualities-uno": _beside(with_uno, "two-qualities"),
}
