"""Shadow prices for a recommendation that is free to move.

The best action is often the last that can be implemented, or one at which some constraint starts to
bind. The multipliers for that action alone are then not unique. The right ones also leave the
Lagrangian flat in the action, and are a mix of those on its two sides.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.block import Contract
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram
from mhsolve.solvers.effort.node import solve_node
from mhsolve.solvers.effort.search import Search

_STEP = 1e-6  # of the range
_FLAT = 3e-4  # a slope across the range, against the objective's scale, that is no kink


def with_free_prices(search: Search, choice: Choice) -> Choice:
    if len(search.program.actions.free) != 1 or choice.shadow is None:
        return choice
    each = [_flat(search, choice.shadow[[i]], own) for i, own in enumerate(choice.contracts)]
    return choice._replace(shadow=Duals.joined(each))


def _flat(search: Search, duals: Duals, contract: Contract) -> Duals:
    program, actions = search.program, search.program.actions
    (axis,) = actions.free.tolist()
    step = _STEP * actions.width * (np.arange(len(actions.names)) == axis)
    stops = np.append(actions.axes[axis], actions.corners[axis])
    if abs(stops - duals.at[0, axis]).min() <= step[axis]:
        return duals
    slope = _slope(program, duals, contract, step)
    if not abs(slope) > _FLAT * search.scale:
        return duals
    start = duals.placed(duals.at + np.sign(slope) * step / 10, duals.setting)
    deviations = [search.narrow_hills] if search.is_global else None
    beyond = solve_node(program, start, deviations, search.alone, -np.inf, True, search.watch)
    other = (beyond.ray or beyond.duals).placed(duals.at, duals.setting)
    opposite = _slope(program, other, contract, step)
    is_flat = beyond.ray is None and abs(opposite) <= _FLAT * search.scale
    if not (slope * opposite < 0 or is_flat):
        return duals
    share = min(slope / (slope - opposite), 1.0)
    mixed = Duals.joined([duals, other]).mixed(np.array([[0, 1]]), np.array([[1 - share, share]]))
    weight = 1 - share if beyond.ray else 1.0  # on the objective, to which a ray gives none
    prices = np.append(1.0, mixed.prices[0, 1:] / weight)[None] if search.alone else duals.prices
    mu, pairs = mixed.mu / weight, slice(program.slope_rows)
    mu[:, pairs] -= mu[0, pairs].reshape(-1, 2).min(1).repeat(2) * (len(actions.ranges) == 1)
    return replace(mixed, prices=prices, nu=mixed.nu / weight, mu=mu)


def _slope(program: EffortProgram, duals: Duals, contract: Contract, step: Floats) -> float:
    """Of the contract's Lagrangian in the action, across the whole range."""
    both = duals[[0, 0]].placed(duals.at + np.array([-step, step]), duals.setting[[0, 0]])
    slate, values = program.slate_for(both), []
    if slate.blocks.min() < 0:
        return 0.0
    multipliers, prices = slate.multipliers(both), duals.prices[0]
    for number in (0, 1):
        block, (rows, mu) = slate.relaxed.block(number), multipliers.of(number)
        values.append(np.append(prices @ block.coefficients, mu) @ block.totals(contract, rows))
    return float(values[1] - values[0]) / (2 * _STEP)
