"""The same problems solved as a skilled user would write them.

A peer returns the optimal value. All but `tuned_lp` take an `Economy` of plain arrays, and use
nothing of mhsolve's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import mhsolve
from mhsolve.arrays import Floats


@dataclass(frozen=True)
class Economy:
    """Moral hazard with a risk-neutral principal: w = revenue − c."""

    a: Floats
    q: Floats
    c: Floats
    p: Floats  # (actions, outputs)
    u: Floats  # (actions, pay levels)
    revenue: Floats  # (actions, outputs)
    reservation: float | None  # None for the planner, who must break even

    @property
    def d(self) -> Floats:
        """Where u = v(c) + d(a), with v = 0 at the least pay."""
        return self.u[:, 0]

    @property
    def top(self) -> float:
        """v at the most pay."""
        return float(self.u[0, -1] - self.u[0, 0])


def economy(problem: mhsolve.Problem) -> Economy:
    """Read the arrays off a loaded problem, so that both sides solve exactly the same one."""
    assert problem.agent and problem.principal
    (a,), (q,), (c,) = problem.action.grids, problem.output.grids, problem.choice.grids
    revenue = problem.principal.expr({a.name: a.points[:, None], q.name: q.points, c.name: 0.0})
    return Economy(
        a.points,
        q.points,
        c.points,
        problem.technology[:, 0],
        problem.agent.expr({a.name: a.points[:, None], c.name: c.points}),
        revenue + np.zeros(problem.technology[:, 0].shape),
        problem.formulation.reservation_utility,
    )


def textbook_lp(e: Economy) -> float:
    """Prescott's LP over π(a, q, c), built sparse and given whole to scipy's HiGHS."""
    from scipy import sparse
    from scipy.optimize import linprog

    actions, outputs, pays = len(e.a), len(e.q), len(e.c)
    u = e.u[:, None] + np.zeros((outputs, 1))
    w = e.revenue[:, :, None] - e.c
    obey, nature = [], []
    for a in range(actions):
        gains = (e.p / e.p[a])[:, :, None] * u - u[a]
        obey.append(sparse.csr_array(np.delete(gains, a, axis=0).reshape(actions - 1, -1)))
        nature.append(sparse.kron((np.eye(outputs) - e.p[a][:, None])[1:], np.ones((1, pays))))
    objective, other, level = (u, w, 0.0) if e.reservation is None else (w, u, e.reservation)
    above = sparse.vstack([sparse.block_diag(obey), -other.reshape(1, -1)], format="csc")
    equal = sparse.vstack([sparse.block_diag(nature), np.ones((1, u.size))], format="csc")
    found = linprog(
        -objective.ravel(),
        above,
        np.append(np.zeros(above.shape[0] - 1), -level),
        equal,
        np.append(np.zeros(equal.shape[0] - 1), 1),
    )
    if found.status != 0:  # HiGHS reports a lack of memory as a status
        raise (MemoryError if "memory" in found.message.lower() else RuntimeError)(found.message)
    return float(-found.fun)


def tuned_lp(problem: mhsolve.Problem) -> float:
    """The same LP as our `lp` gives it to HiGHS: scaled, with no presolve, by the primal method."""
    return float(mhsolve.solve(problem, "lp").objective or 0)


def conic_action_lottery(e: Economy) -> float:
    """One conic program for v = 2√c, in x = prob(a) × v, where the cost is a perspective."""
    import cvxpy as cp

    actions, outputs = e.p.shape
    mass = cp.Variable((actions, 1), nonneg=True)
    x, cost = cp.Variable(e.p.shape, nonneg=True), cp.Variable(e.p.shape)
    spread = mass @ np.ones((1, outputs))
    utility = x @ e.p.T + mass @ e.d[None]  # of each action, under each recommendation
    own = cp.sum(cp.multiply(x, e.p), axis=1, keepdims=True) + cp.multiply(mass, e.d[:, None])
    flat_x, flat_cost, flat_mass = (cp.vec(z, order="C") for z in (x, cost, spread))
    constraints = [
        cp.sum(mass) == 1,
        cp.sum(own) >= e.reservation,
        utility <= own @ np.ones((1, actions)),
        x <= e.top * spread,
        cp.SOC(flat_cost + flat_mass, cp.vstack([flat_x, flat_cost - flat_mass])),
    ]
    profit = (e.p * e.revenue).sum(1) @ mass[:, 0] - cp.sum(cp.multiply(e.p, cost))
    return float(cp.Problem(cp.Maximize(profit), constraints).solve(solver=cp.CLARABEL))


def conic_per_action(e: Economy, wealth: float = 50, monotone: bool = False) -> float:
    """Grossman and Hart for v = log(wealth + c): one program, compiled once, for each action."""
    import cvxpy as cp

    x, own, effort = cp.Variable(len(e.q)), cp.Parameter(len(e.q), nonneg=True), cp.Parameter()
    utility = own @ x + effort
    constraints = [x >= 0, x <= e.top, utility >= e.reservation, e.p @ x + e.d <= utility]
    if monotone:
        constraints.append(cp.diff(x) >= 0)
    program, best = cp.Problem(cp.Minimize(own @ cp.exp(x)), constraints), -np.inf
    for own.value, effort.value, revenue in zip(e.p, e.d, (e.p * e.revenue).sum(1)):
        try:
            best = max(best, revenue - wealth * (program.solve(solver=cp.CLARABEL) - 1))
        except cp.SolverError:  # on the edge of what can be implemented
            continue
    return float(best)


def algorithm_two(e: Economy, iterations: int = 16_000) -> float:
    """Shen et al.'s Algorithm 2 for v = √c as printed, every sum over all pairs of actions.

    Returns the averaged probability of the lowest action.
    """
    spacing, actions = e.a[1] - e.a[0], len(e.a)
    price, gamma, weight = 0.5, np.zeros((actions, actions)), np.zeros(actions)
    distance = (e.a[:, None] - e.a) ** 2 + np.eye(actions)
    for k in range(1, iterations + 1):
        tilt = e.p * (1 + gamma.sum(1))[:, None] - gamma @ e.p
        c = np.clip(np.maximum(tilt / (2 * price * e.p), 0) ** 2, e.c[0], e.c[-1])
        utility = np.sqrt(c) @ e.p.T + e.d
        gains = utility - utility.diagonal()[:, None]
        excess = (e.p * (c - e.revenue)).sum(1)
        a = (utility.diagonal() - price * excess - (gamma * gains).sum(1)).argmax()
        step = (k + spacing**-2) ** -0.8
        price = max(price + step * excess[a], 1e-12)
        gamma[a] = np.maximum(gamma[a] + step * gains[a] / distance[a], 0)
        weight[a] += step * (k > 0.95 * iterations)
    return float(weight[0] / weight.sum())
