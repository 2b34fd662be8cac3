"""A proof that no terms within their bounds give a feasible contract, by interval arithmetic.

The box of terms is bisected. A piece is discarded once, for every block, some row must fail in it.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.calculus import enclose
from mhsolve.program.block import Block
from mhsolve.program.program import Program
from mhsolve.program.schedule import Schedule

_WORK = 30_000_000  # cells bounded before giving up
_DEPTH = 60
_MARGIN = 1e-9  # in a row's unit: a row that might come closer than this is not ruled out


def terms_are_infeasible(program: Program, schedule: Schedule, quick: bool = False) -> bool:
    work = 0
    for number in range(program.blocks):
        block, low, high = program.block(number), schedule.low[None], schedule.high[None]
        for depth in range(_DEPTH):
            work += (len(low) + 10) * block.family.p[:, 0].size
            if work > (_WORK / 30 if quick else _WORK):
                return False
            left = ~_must_fail(program, schedule, block, low, high)
            low, high = low[left], high[left]
            splittable = np.flatnonzero(schedule.high > schedule.low)
            if not len(low) or not len(splittable):
                break
            term, upper, lower = splittable[depth % len(splittable)], low.copy(), high.copy()
            upper[:, term] = lower[:, term] = (low[:, term] + high[:, term]) / 2
            low, high = np.concatenate([low, upper]), np.concatenate([lower, high])
        if len(low):
            return False
    return True


def _must_fail(
    program: Program, schedule: Schedule, block: Block, low: Floats, high: Floats
) -> Flags:
    (part,), a, k = block.family.parts, block.action, block.setting
    space, (least, most) = part.space, schedule.ranges(k, low, high)
    outside = ((least > space.high) | (most < space.low)).any((1, 2))
    least = np.clip(np.where(np.isnan(least), -np.inf, least), space.low, space.high)
    most = np.clip(np.where(np.isnan(most), np.inf, most), space.low, space.high)

    def expected(term: int, weight: Floats, variants: np.ndarray) -> Floats:
        """Bounds (2, boxes, n) on Σ_q weight × curve, for n sets of weights and variants."""
        payoff = part.payoffs[term]
        boxes = {
            name: (same := column[variants], same) for name, column in payoff.arguments.items()
        }
        for i, name in enumerate(space.names):
            boxes[name] = least[:, None, :, i], most[:, None, :, i]
        ends = [weight * end + np.zeros((len(low), 1, 1)) for end in enclose(payoff.curve, boxes)]
        return np.array([np.minimum(*ends).sum(2), np.maximum(*ends).sum(2)])

    accounts = np.tile(block.constants(), (2, len(low), 1))
    for term, account in enumerate(part.accounts):
        own = (a, k, None, slice(None), term)
        accounts[..., account] += expected(term, part.weight[own], part.variant[own])[..., 0]
    gains, losses = np.maximum(block.coefficients, 0).T, np.minimum(block.coefficients, 0).T
    rhs, units = program.target[block.coupling], program.row_units[block.coupling]
    short = (rhs - accounts[1] @ gains - accounts[0] @ losses) / units
    over = (
        (accounts[0] @ gains + accounts[1] @ losses - rhs) / units * program.equal[block.coupling]
    )
    fails = outside | (np.fmax(short, over)[:, 1:] > _MARGIN).any(1)

    if len(rows := block.local_rows()):
        slack = block.constants(rows)[block.accounts :]
        for row_term in block.family.local.terms(a, k, rows):
            _, curve, weight, _, variants = row_term.spread(block.outputs)
            if variants is None:
                variants = part.variant[a, k, None, :, curve]
            slack = slack + expected(curve, weight, variants)[1]
        fails |= (slack < -_MARGIN * program.local_units(block, rows)).any(1)
    return fails
