"""One block solved exactly, or until its bound shows that it does not matter.

The block either pays fixed prices for the coupling rows, as Dantzig-Wolfe's subproblem does, or
must satisfy them *alone*, in which case the prices are found too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import is_impossible, nudged
from mhsolve.program.block import Block
from mhsolve.program.family import Family
from mhsolve.program.program import Program
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.blocks.dual import BlockAnswer
from mhsolve.solvers.blocks.frontier_simplex import FrontierSimplex, Lanes
from mhsolve.solvers.blocks.newton import solve_by_newton
from mhsolve.solvers.lp.coupled import NUDGE
from mhsolve.solvers.lp.lottery_lp import LotteryLP, priced_block
from mhsolve.watch import Watch

_FIRST_STRIDES = np.array([-(10**9), -4, -2, -1, 1, 2, 4, 10**9])
_STRIDES = np.array([-1, 1])
_NUDGES = (1e-11, 1e-9)
_MOST_ROUNDS = 400


def suits_frontier(program: Program, family: Family) -> bool:
    """A position on a segment 1e15 long cannot be held in a double, so steep programs do not."""
    return family.has_hull and not program.steep


def solve_block(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """By the quickest solver that suits the block's cells, and by LP if that does not finish."""
    if suits_frontier(program, block.family):
        start = _solve_on_frontier(program, block, start, cutoff, alone, watch)
    elif all(part.strictly_concave for part in block.family.parts) and start.prices[0]:
        start = solve_by_newton(program, block, start, cutoff, alone, watch)
    if start.contract is not None or start.value <= cutoff:
        return start
    return _solve_by_lp(program, block, start, cutoff, alone, watch)


def _solve_on_frontier(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    family, prices = block.family, start.prices.copy()
    weights = prices[block.rows] @ block.coefficients
    unit, free = float(abs(weights) @ program.units(family)) or 1.0, slice(1, len(prices) * alone)
    ledger, natural = weights[None], unit / program.row_units[free]
    if alone:
        ledger = block.coefficients.copy()
        ledger[:, 0] -= program.target
        ledger[1:] *= natural[:, None]
    blocks, margin_unit = np.array([block.local]), program.margin_unit(block)
    simplex = FrontierSimplex(family, blocks, ledger[None], program.equal[free], unit, margin_unit)
    lane = simplex.solve(
        (prices[free] / natural)[None], start.to[None], start.mu[None], np.array([cutoff]), watch
    )
    prices[free], priced = lane.prices[0] * natural, lane.mu[0] > 0
    answer = BlockAnswer(lane.value[0], prices, lane.to[0, priced], lane.mu[0, priced])
    if lane.solved[0]:
        return replace(answer, contract=block.on_hull(lane.vertex[0], lane.share[0]))
    if lane.unbounded[0]:
        prices[: 1 if alone else None] = 0
        if _proves_impossible(program, block, answer, alone):
            return replace(answer, value=-np.inf)
    return answer if answer.value < start.value else start


def solve_together(
    program: Program,
    family: Family,
    blocks: Ints,
    weights: Floats,
    to: Ints,
    mu: Floats,
    cutoff: Floats,
    watch: Watch,
) -> Lanes:
    """Many blocks of a family that suits the frontier, each at its own weights on the accounts."""
    units = program.units(family)
    unit = float((abs(weights) @ units).min()) or 1.0
    simplex = FrontierSimplex(
        family, blocks, weights[:, None], np.zeros(0, bool), unit, units[family.motive]
    )
    lanes = simplex.solve(mu[:, :0], to, mu, cutoff, watch)
    if len(lost := lanes.unbounded.nonzero()[0]):
        # Far enough along its ray, a block that cannot be implemented falls below any cutoff.
        lanes.mu[lost] *= 1e4
        values = (
            family.lagrangian(blocks[lost], weights[lost], lanes.to[lost], lanes.mu[lost])
            .maximise()
            .value
        )
        lanes.value[lost] = np.where(values <= cutoff[lost], values, np.inf)
    return lanes


def _proves_impossible(program: Program, block: Block, ray: BlockAnswer, alone: bool) -> bool:
    prices = ray.prices[None] if alone else ray.prices
    return bool(
        is_impossible(program, np.array([block.number]), prices, ray.to[None], ray.mu[None])[0]
    )


def _solve_by_lp(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """A small LP that gains the best atoms and the violated incentive rows as it needs them."""
    coupled = LotteryLP(program, watch, Phase.PENALTY) if alone else None
    held = (
        coupled.hold(block.number) if coupled else priced_block(program, block, start.prices, watch)
    )
    lp, best = held.lp, start
    guess = block.contract(block.lagrangian(start.prices, start.to, start.mu).maximise(rough=True))
    held.add_deviations(start.to)
    held.enforce(guess)
    held.offer_around(guess.cell, guess.x, _FIRST_STRIDES)

    contract, nudges = None, iter(_NUDGES)
    nudge, changed = NUDGE * program.steep, True
    for _ in range(_MOST_ROUNDS):
        if changed:
            lp.solve()
        prices = coupled.prices() if coupled else start.prices * (lp.phase is not Phase.ONE)
        if coupled and nudge > NUDGE:
            prices = nudged(program, prices, nudge)
        to, mu = held.to, held.multipliers(nudge)
        lagrangian = block.lagrangian(prices, to, mu)
        response = lagrangian.maximise()
        value = float(response.value[0] - alone * prices @ program.target)
        if lp.phase is Phase.ONE:
            ray = BlockAnswer(-np.inf, prices, to, mu)
            if value < 0 and _proves_impossible(program, block, ray, alone):
                return ray
        elif value < best.value:
            best = BlockAnswer(value, prices, to, mu)
            if value <= cutoff:
                return best

        found = held.solution()
        contract = found[0] if found else None
        reached = [(w * f).sum(2)[0] for w, f in zip(lagrangian.weights, response.curves)]
        excess = np.concatenate(reached) - held.cell_values()
        better = np.flatnonzero(excess > 2e-10 * lp.unit / np.sqrt(block.cells))
        changed = contract is not None and held.enforce(contract)
        if len(better):
            changed |= held.offer_around(better, block.contract(response).x[better], _STRIDES)
        if changed or (changed := lp.drop_penalty()):
            continue
        # An atom that the LP already has cannot be better. If one seems so, rounding is to blame.
        if excess.sum() < 1e-8 * lp.unit or not (nudge := next(nudges, 0.0)):
            break
    return replace(best, contract=contract if lp.feasible and not changed else None)
