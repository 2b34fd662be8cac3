"""The `[contract]` examples beside a multistart SciPy script, and sure pay that is not convex."""

from __future__ import annotations

import numpy as np

import mhsolve
from benchmarks.cases import Case
from mhsolve.arrays import Floats

_STARTS = 2  # random ones for each action, besides the previous action's best terms
_FEASIBLE = 1e-8
_SHORT = 0.03  # the script stops on lower hills, by up to this share of the value
_SEARCHED = ("optimal", "feasible")


def multistart(problem: mhsolve.Problem) -> float:
    """SLSQP in the terms for each action, with every deviation as a constraint."""
    from scipy.optimize import minimize

    assert problem.pay_rule is not None
    (a,), (q,), p = problem.action.grids, problem.output.grids, problem.technology[:, 0]
    terms, rule = problem.pay_rule.terms, problem.pay_rule.pay["c"].expr
    low, high = np.array(list(terms.values()), float).T
    cost = problem.parameters["mu"] * a.points**2
    reservation = problem.formulation.reservation_utility

    def pay(z: Floats) -> Floats:
        return np.maximum(rule(dict(zip(terms, low + z * (high - low))) | {"q": q.points}), 0)

    def loss(z: Floats, told: int) -> float:
        return float(p[told] @ (pay(z) - q.points))

    def slack(z: Floats, told: int) -> Floats:
        utility = p @ (2 * np.sqrt(pay(z))) - cost
        return utility[told] - np.append(np.delete(utility, told), reservation)

    random, best, last = np.random.default_rng(0), -np.inf, np.full(len(terms), 0.5)
    for told in range(len(p)):
        rows = {"type": "ineq", "fun": slack, "args": (told,)}
        ends = [
            minimize(
                loss, z, (told,), "SLSQP", bounds=[(0, 1)] * len(z), constraints=rows, tol=1e-9
            )
            for z in (last, *random.random((_STARTS, len(terms))))
        ]
        if feasible := [end for end in ends if slack(end.x, told).min() > -_FEASIBLE]:
            end = min(feasible, key=lambda end: end.fun)
            best, last = max(best, -end.fun), end.x
    return best


_PEER = f"{__name__}.multistart"
CASES = {
    "executive-strong": Case(
        "executive-strong", seconds=1, statuses=_SEARCHED, peer=_PEER, agreement=_SHORT
    ),
    "executive-tranches": Case(
        "executive-tranches", seconds=1, statuses=_SEARCHED, peer=_PEER, agreement=_SHORT
    ),
    "executive-weak": Case(
        "executive-weak", seconds=1, statuses=_SEARCHED, peer=_PEER, agreement=_SHORT
    ),
    "executive-lognormal": Case("executive-lognormal", seconds=1, statuses=_SEARCHED),
    "executive-volatility": Case("executive-volatility", seconds=1, statuses=_SEARCHED),
    "executive-loss-averse": Case("executive-loss-averse", statuses=_SEARCHED),
}
