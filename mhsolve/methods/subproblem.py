"""One block solved exactly, or until its bound shows that it does not matter.

The block either pays fixed prices for the coupling rows, as Dantzig-Wolfe's subproblem does, or
must satisfy them *alone*, in which case the prices are found too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.methods.block_dual import BlockAnswer
from mhsolve.methods.coupled import NUDGE
from mhsolve.methods.dual_newton import solve_by_newton
from mhsolve.methods.elastic import Phase
from mhsolve.methods.frontier_simplex import solve_on_frontier
from mhsolve.methods.lottery_lp import LotteryLP, priced_block
from mhsolve.methods.watch import Watch
from mhsolve.program.block import Block
from mhsolve.program.bound import is_impossible, nudged
from mhsolve.program.program import Program

_FIRST_STRIDES = np.array([-(10**9), -4, -2, -1, 1, 2, 4, 10**9])
_STRIDES = np.array([-1, 1])
_NUDGES = (1e-11, 1e-9)
_MOST_ROUNDS = 400


def solve_block(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """By the quickest solver that suits the block's cells, and by LP if that does not finish."""
    if block.family.has_hull and not program.steep:
        start = solve_on_frontier(program, block, start, cutoff, alone, watch)
    elif all(part.strictly_concave for part in block.family.parts) and start.prices[0]:
        start = solve_by_newton(program, block, start, cutoff, alone, watch)
    if start.contract is not None or start.value <= cutoff:
        return start
    return _solve_by_lp(program, block, start, cutoff, alone, watch)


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
            ray = prices[None] if alone else prices, to[None], mu[None]
            if value < 0 and is_impossible(program, np.array([block.number]), *ray)[0]:
                return BlockAnswer(-np.inf, prices, to, mu)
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
