"""One recommendation, solved against the deviations that are known; and those to add next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.bound import block_values
from mhsolve.certificate.effort.audit import EffortAudit
from mhsolve.certificate.effort.envelope import lagrangians
from mhsolve.errors import SolverError
from mhsolve.program.block import Contract
from mhsolve.program.effort.actions import Actions
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram
from mhsolve.solvers.blocks import general, solve_block
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask
from mhsolve.watch import Watch

_CLOSER = 4.0 ** -np.arange(1, 4)  # of a hill's uncertainty: the deviations tried on either side


@dataclass(eq=False)
class Node:
    duals: Duals
    value: float  # a bound on the recommendation, at those multipliers
    ray: Duals | None = None  # proves that it cannot be made
    depth: float = 0.0  # the margin by which the ray does so
    contract: Contract | None = None  # attains the bound, but may leave some deviation paying
    is_stale: bool = False  # its multipliers are borrowed, or were found at other prices
    is_settled: bool = False  # no deviation pays
    audit: EffortAudit | None = None
    tried: list[Floats] = field(default_factory=list)  # the deviations that earlier rounds found
    gains: list[float] = field(default_factory=list)  # and the most that they paid

    @cached_property
    def ray_or_zero(self) -> Duals:
        own = self.duals
        return self.ray or Duals.unpriced(own.at, own.setting, 0 * own.prices[0], own.mu.shape[1])

    @property
    def choice(self) -> Choice:
        assert self.contract is not None
        return Choice(self.duals.at, self.duals.setting, [self.contract], np.ones(1), self.duals)


def solve_node(
    program: EffortProgram,
    start: Duals,
    deviations: list[Floats] | None,
    alone: bool,
    cutoff: float,
    is_doubted: bool,
    watch: Watch,
) -> Node:
    """From these multipliers. With None for `deviations`, only the first-order condition holds.

    If it `is_doubted` that the action can be implemented, an LP is the quickest to show so.
    """
    watch.work["recommendation"] += 1
    slate = program.slate_for(start, deviations or (), rivals=deviations is not None)
    if slate.blocks[0] < 0:
        return Node(start.pruned(), -np.inf)
    if slate.first_order is not None:  # at an end of a range, one side has no row to price
        holds = np.ones(start.mu.shape)
        holds[:, : program.slope_rows] = slate.first_order.holds
        start = replace(start, mu=start.mu * holds)
    relaxed, prices = slate.relaxed, start.prices[0]
    shift = prices[0] * slate.lift - (0.0 if alone else float(prices @ relaxed.target))
    rows, mu = slate.multipliers(start).of(0)
    task = BlockTask(relaxed, relaxed.block(0), alone, cutoff - shift, watch)
    answer = BlockAnswer(np.inf, prices, rows, mu)
    try:
        if is_doubted and (first := general.solve(task, answer)).value < np.inf:
            answer = first
        if answer.value > -np.inf:
            answer = solve_block(task, replace(answer, value=np.inf, contract=None))
    except SolverError:  # its neighbours may yet bound it
        return Node(start.pruned(), np.inf)
    duals = slate.duals(0, answer.prices, answer.rows, answer.mu)
    if answer.value == -np.inf:
        ray = duals if alone else replace(duals, prices=0 * duals.prices)
        depth = -block_values(relaxed, slate.blocks, slate.multipliers(ray))[0]
        return Node(start.pruned(), -np.inf, ray, depth)
    if not alone:
        duals = replace(duals, prices=start.prices)
    if answer.contract is None and answer.value < task.cutoff:
        # A step that overshot the cutoff is cut short, since large multipliers interpolate badly.
        before = float(lagrangians(program, start)[0])
        share = float(np.clip((before - cutoff) / (before - answer.value - shift), 0, 1))
        if share < 0.5:
            weights = np.array([[1 - share, share]])
            duals = Duals.joined([start, duals]).mixed(np.array([[0, 1]]), weights).pruned()
            return Node(duals, float(lagrangians(program, duals)[0]))
    return Node(duals, answer.value + shift, contract=answer.contract)


def around_hills(actions: Actions, duals: Duals, tops: Floats) -> list[Floats]:
    """Deviations that close in on those that bind, given the tops (n, dims) of the hills that pay.

    The deviations that are priced on a hill stand in for one at their weighted mean, which is thus
    a better guess than the top itself where the contract is free to move the hill.
    """
    priced = duals.nu[0] > 0
    points, nu, found = duals.deviations[0, priced], duals.nu[0, priced], [tops]
    if not len(points) or not len(tops):
        return found
    apart = (abs(points[:, None] - tops) / actions.width).max(2)
    on_grids = ~actions.continuous
    apart[(points[:, None, on_grids] != tops[:, on_grids]).any(2)] = np.inf
    steps = _CLOSER if len(actions.ranges) == 1 else _CLOSER[:1]
    for hill, top in enumerate(tops):
        distance = apart[:, hill]
        own = (apart.argmin(1) == hill) & (distance <= 4 * distance.min()) & np.isfinite(distance)
        if own.any():
            mean = top + nu[own] @ (points[own] - top) / nu[own].sum()
            for centre in (top, mean)[: own.sum()]:
                found += [centre[None], actions.around(centre, distance[own].max() * steps)]
    return found
