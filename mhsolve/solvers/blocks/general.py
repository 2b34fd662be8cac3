"""Any block: a small LP that gains the best atoms and the violated rows as it needs them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.certificate.bound import perturbed
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.blocks.block_lp import BlockLP
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask, proves_impossible
from mhsolve.tolerances import PERTURBATION

_FIRST_STRIDES = np.array([-(10**9), -4, -2, -1, 1, 2, 4, 10**9])
_STRIDES = np.array([-1, 1])
_PERTURBATIONS = (1e-11, 1e-9)
_BETTER = 2e-10  # by which an atom must beat the LP's, in its unit: twice HiGHS's tolerance
_SETTLED = 1e-8  # the most that all the cells together may then seem to gain
_MOST_ROUNDS = 400


def applies(task: BlockTask, start: BlockAnswer) -> bool:
    return True


def solve(task: BlockTask, start: BlockAnswer) -> BlockAnswer:
    program, block, alone, cutoff, _ = task
    held = BlockLP(task, start.prices)
    lp, best = held.lp, start
    guess = block.contract(
        block.lagrangian(start.prices, start.rows, start.mu).maximise(rough=True)
    )
    held.add_rows(start.rows)
    held.enforce(guess)
    held.offer_around(guess.cell, guess.x, _FIRST_STRIDES)

    contract, larger = None, iter(_PERTURBATIONS)
    perturbation, changed = PERTURBATION if program.steep else 0.0, True
    for _ in range(_MOST_ROUNDS):
        if changed:
            lp.solve()
        prices = held.prices()
        if alone and perturbation > PERTURBATION:
            prices = perturbed(program, prices, perturbation)
        rows, mu = held.rows, held.multipliers(perturbation)
        lagrangian = block.lagrangian(prices, rows, mu)
        response = lagrangian.maximise()
        value = float(response.value[0] - (prices @ program.target if alone else 0))
        if lp.phase is Phase.ONE:
            ray = BlockAnswer(-np.inf, prices, rows, mu)
            if value < 0 and proves_impossible(task, ray):
                return ray
        elif value < best.value:
            best = BlockAnswer(value, prices, rows, mu)
            if value <= cutoff:
                return best

        contract = held.contract()
        reached = [(w * f).sum(2)[0] for w, f in zip(lagrangian.weights, response.curves)]
        excess = np.concatenate(reached) - held.cell_values()
        better = np.flatnonzero(excess > _BETTER * lp.unit / np.sqrt(block.cells))
        changed = contract is not None and held.enforce(contract)
        if len(better):
            changed |= held.offer_around(better, block.contract(response).x[better], _STRIDES)
        if changed or (changed := lp.drop_penalty()):
            continue
        # An atom that the LP already has cannot be better. If one seems so, rounding is to blame.
        if excess.sum() < _SETTLED * lp.unit or not (perturbation := next(larger, 0.0)):
            break
    return replace(best, contract=contract if lp.feasible and not changed else None)
