"""What an economist reads off a contract: likelihood ratios, and the cost of the agent's risk.

With separable utility, pay satisfies 1 / u'(c(q)) = λ + μ (1 − p(q | b) / p(q | a)), where a is the
recommended action and b a deviation that binds (Grossman and Hart). Where the action is continuous
the bracket is the score f_a / f (Holmström). The certainty equivalent is the sure pay that the
agent, taking the same action, likes as well as the contract.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import ProblemError
from mhsolve.spec.problem import Grid, Problem, Role
from mhsolve.spec.technology import probabilities_at

Point = Mapping[str, Any]

_STEP = 1e-5  # of the action's range: a central difference then has ten good digits
_SCAN, _SCANS = 65, 9  # each scan narrows the bracket 64 times, so nine reach the last bit
_JUMP = 1e-6  # of utility's range: a last bracket that still spans more holds a step, not a root


class Risk(NamedTuple):
    certainty_equivalent: float
    premium: float  # the expected pay that the agent would give up to be sure of the rest


def position(role: Role, at: Point) -> int:
    """The point of a role's grids that a contract's row names."""
    index = 0
    for grid in role.grids:
        place = int(abs(grid.points - _numeric(grid, at[grid.name])).argmin())
        index = index * len(grid.points) + place
    return index


def likelihood_ratios(problem: Problem, told: Point, deviation: Point) -> Floats | None:
    """p(q | deviation) / p(q | told): (outputs,). It is NaN where neither gives the output."""
    own, other = _chances(problem, told), _chances(problem, {**told, **deviation})
    if own is None or other is None:
        return None
    with np.errstate(all="ignore"):
        return other / own


def scores(problem: Problem, told: Point) -> Floats | None:
    """f_a / f for a single continuous action: (outputs,)."""
    (grid,) = problem.action.grids
    low, high = grid.ends or (grid.points.min(), grid.points.max())
    step = _STEP * (high - low)
    ends = max(told[grid.name] - step, low), min(told[grid.name] + step, high)
    below, own, above = (
        _chances(problem, {**told, grid.name: a}) for a in (ends[0], told[grid.name], ends[1])
    )
    if below is None or own is None or above is None:
        return None
    with np.errstate(all="ignore"):
        return (above - below) / (ends[1] - ends[0]) / own


def _chances(problem: Problem, at: Point) -> Floats | None:
    """Each output's probability. A continuous action need not be a point of its grid."""
    setting = position(problem.input, at)
    if not any(grid.continuous for grid in problem.action.grids):
        return problem.technology[position(problem.action, at), setting]
    action = [_numeric(grid, at[grid.name]) for grid in problem.action.grids]
    try:
        return probabilities_at(problem, np.array([action]))[0, setting]
    except ProblemError:
        return None


def _numeric(grid: Grid, value: float | str) -> float:
    return grid.labels.index(value) if isinstance(value, str) else value


def risk(problem: Problem, columns: Mapping[str, Floats], chances: Sequence[float]) -> Risk | None:
    """For the rows of one recommendation, given as columns.

    There is none where pay has several parts, or where the agent's utility depends on output as
    well as on pay, or does not move one way with pay.
    """
    if problem.agent is None or len(problem.choice.grids) != 1 or problem.choice.grids[0].labels:
        return None
    utility, (name,), weights = problem.agent.expr, problem.choice.names, np.array(chances)
    if utility.names & set(problem.output.names) or name not in utility.names or not weights.any():
        return None
    pay, weights = columns[name][weights > 0], weights[weights > 0] / weights.sum()
    if pay.min() == pay.max():
        return Risk(float(pay[0]), 0.0)
    fixed = {variable: values[0] for variable, values in columns.items()}
    wanted = weights @ utility(fixed | {name: pay})
    scan = np.linspace(pay.min(), pay.max(), _SCAN)
    values = utility(fixed | {name: scan})
    span = values[-1] - values[0]
    sign = np.sign(span)  # negative where the choice is something that the agent pays
    if not (np.isfinite(span) and span and (sign * np.diff(values) >= 0).all()):
        return None
    for _ in range(_SCANS):
        above = int(np.clip(np.searchsorted(sign * values, sign * wanted), 1, _SCAN - 1))
        scan = np.linspace(scan[above - 1], scan[above], _SCAN)
        values = utility(fixed | {name: scan})
    if abs(values[-1] - values[0]) > _JUMP * abs(span):
        return None
    return Risk(float(scan[0]), float(sign * (weights @ pay - scan[0])))
