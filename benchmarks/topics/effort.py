"""Continuous effort, beside a conic program for each action inside a scalar search."""

from __future__ import annotations

import numpy as np

import mhsolve
from benchmarks.cases import Case

_DEVIATIONS = 121
_FIRST_LOOKS = 10
_RAREST = 1e-14  # a smaller chance would only fill the matrix
_STEP = 1e-3  # for the technology's slope


def conic_in_search(problem: mhsolve.Problem, wealth: float = 50) -> float:
    """Grossman and Hart for log(wealth + c), with the first-order condition and many deviations.

    The program is compiled once. Brent's method then climbs from the best of a few actions. It
    neither audits nor bounds what it finds.
    """
    import cvxpy as cp
    from scipy.optimize import minimize_scalar

    assert problem.agent and problem.density
    (grid,), (q,), (c,) = problem.action.grids, problem.output.grids, problem.choice.grids
    density, agent = problem.density.expr, problem.agent.expr

    def chances(a: np.ndarray) -> np.ndarray:
        heights = density({grid.name: a[:, None], q.name: q.points})
        p = heights / heights.sum(1, keepdims=True)
        return np.where(p > _RAREST, p, 0.0)

    def unpaid(a: np.ndarray) -> np.ndarray:
        return agent({grid.name: a, c.name: 0.0})

    others = np.linspace(grid.points[0], grid.points[-1], _DEVIATIONS)
    x, own, slope = (
        cp.Variable(len(q.points)),
        *(cp.Parameter(len(q.points), nonneg=s) for s in (True, False)),
    )
    effort, marginal = cp.Parameter(), cp.Parameter()
    utility = cp.Variable()
    rows = [x >= 0, x <= np.log1p(c.points[-1] / wealth), slope @ x + marginal == 0]
    rows += [utility == own @ x + effort, utility >= problem.formulation.reservation_utility]
    rows += [chances(others) @ x + unpaid(others) <= utility]
    program = cp.Problem(cp.Minimize(own @ cp.exp(x)), rows)

    def loss(a: float) -> float:
        three = a + np.array([-_STEP, 0, _STEP])
        p, d = chances(three), unpaid(three)
        own.value, slope.value = p[1], (p[2] - p[0]) / (2 * _STEP)
        effort.value, marginal.value = d[1], (d[2] - d[0]) / (2 * _STEP)
        try:
            return min(wealth * (float(program.solve(solver=cp.CLARABEL)) - 1) - a, 1e6)
        except cp.SolverError:  # on the edge of what can be implemented
            return 1e6

    looks = np.linspace(others[0], others[-1], _FIRST_LOOKS)
    best = int(np.clip(np.argmin([loss(a) for a in looks]), 1, _FIRST_LOOKS - 2))
    bracket = looks[best - 1], looks[best + 1]
    return -float(minimize_scalar(loss, bounds=bracket, options={"xatol": 1e-3}).fun)


_PEER = f"{__name__}.conic_in_search"
CASES = {
    "effort-gaussian": Case("gaussian", peer=_PEER, agreement=1e-5, seconds=0.075),
    "effort-heavy-tails": Case(
        "heavy-tails", {"a.continuous": True}, peer=_PEER, agreement=1e-5, seconds=0.65
    ),
    "effort-holmstrom": Case("holmstrom"),
}
