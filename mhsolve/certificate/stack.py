"""The audit and the bound of every program in a stack, from its tables as written.

It gives one verdict only, `optimal`, and is stricter than the certificate of a single program: a
tenth of the tolerance, of a payoff's spread under the contract, with all rounding counted against
it. A program that it does not pass is solved and judged by itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.program.stack import Drawn, Stack, StackSolution, at_atoms
from mhsolve.tolerances import SUM_ROUNDING

_SHARE = 0.1  # of the tolerance


class StackCertificate(NamedTuple):
    optimal: Flags  # (programs,)
    rows: Floats  # (programs, rows): each one's value, the objective first
    bound: Floats  # (programs,)
    max_violation: Floats  # (programs,)


def certify(stack: Stack, solution: StackSolution, tolerance: float) -> StackCertificate:
    allowed, masses = _SHARE * tolerance, np.array([c.mass for c in solution.contracts])
    worst = abs(masses.sum(0) - 1)
    passes = (worst <= allowed) & (masses > 0).all(0)
    chances, payoffs = [], []
    for drawn in solution.contracts:
        a, k = stack.action[drawn.block], stack.setting[drawn.block]
        sums = drawn.share @ (drawn.output[:, None] == np.arange(stack.p.shape[3]))
        passes &= (drawn.share > 0).all(1) & (abs(sums - 1) <= allowed).all(1)
        passes &= stack.allowed[drawn.block, drawn.output, drawn.choice].all()
        chances.append(drawn.mass[:, None] * stack.p[:, a, k][:, drawn.output] * drawn.share)
        payoffs.append(at_atoms(stack.payoffs, a, k, drawn))
        if stack.hidden:
            gains, obeys = _obedience(stack, drawn, allowed)
            worst, passes = np.maximum(worst, gains), passes & obeys

    chance, payoff = np.hstack(chances)[:, None], np.dstack(payoffs)  # (programs, rows, atoms)
    rows = (chance * payoff).sum(2)
    room = allowed * (chance * abs(payoff - rows[..., None])).sum(2)
    room -= SUM_ROUNDING * (chance * abs(payoff)).sum(2)
    short = np.where(stack.equal, abs(rows - stack.rhs), stack.rhs - rows)[:, 1:]
    bound = _bound(stack, solution)
    passes &= (short <= room[:, 1:]).all(1) & (abs(bound - rows[:, 0]) <= room[:, 0])
    return StackCertificate(passes, rows, bound, np.maximum(worst, short.max(1, initial=0)))


def _obedience(stack: Stack, drawn: Drawn, allowed: float) -> tuple[Floats, Flags]:
    """The most that the agent gains by any other action, and whether no such gain counts."""
    a, k = stack.action[drawn.block], stack.setting[drawn.block]
    chance = stack.p[:, :, k][..., drawn.output] * drawn.share[:, None]  # (n, actions, atoms)
    utility = at_atoms(stack.utility, slice(None), k, drawn)
    obeying = (chance[:, a] * utility[:, a]).sum(1)
    terms = chance * (utility - obeying[:, None, None])
    terms -= terms[:, None, a]
    gains, size = terms.sum(2), (chance * abs(utility)).sum(2)
    room = allowed * abs(terms).sum(2) - SUM_ROUNDING * (size + size[:, None, a])
    room[:, a] = 0
    return gains.max(1), (gains <= room).all(1)


def _bound(stack: Stack, solution: StackSolution) -> Floats:
    """As in `bound`. Each choice's Lagrangian is raised by the most that rounding could take."""
    a, k, rivals = stack.action, stack.setting, solution.deviations
    prices, mu = solution.prices, np.maximum(solution.mu, 0) * stack.hidden
    prices = np.where(stack.equal, prices, np.maximum(prices, 0))
    weights = prices[:, :, None] * ~solution.impossible  # (n, rows, blocks)
    own, other = stack.p[:, a, k], stack.p[:, rivals, k[:, None]]
    payoffs, utility = stack.payoffs[:, :, a, k], stack.utility[:, a, k]
    rival_utility = stack.utility[:, rivals, k[:, None]]

    def lagrangian(weights: Floats, payoffs: Floats, utility: Floats, rival: Floats) -> Floats:
        obeying = np.einsum("nrb,nrbqc->nbqc", weights, payoffs)
        obeying += mu.sum(2)[..., None, None] * utility
        return own[..., None] * obeying - np.einsum(
            "nbmq,nbmqc->nbqc", mu[..., None] * other, rival
        )

    cells = lagrangian(weights, payoffs, utility, rival_utility)
    cells += SUM_ROUNDING * lagrangian(
        abs(weights), abs(payoffs), abs(utility), -abs(rival_utility)
    )
    values = np.where(stack.allowed, cells, -np.inf).max(3).sum(2)
    values[:, solution.impossible] = np.where(values[:, solution.impossible] < 0, -np.inf, np.inf)
    spent = prices * stack.rhs
    return values.max(1) - spent.sum(1) + SUM_ROUNDING * abs(spent).sum(1)
