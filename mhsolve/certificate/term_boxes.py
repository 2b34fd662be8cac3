"""A proof that no terms within their bounds give a feasible contract, by interval arithmetic.

For each block the box of terms is cut in two again and again. A box is discarded once some row, or
some limit on pay, must fail everywhere in it.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints, pick
from mhsolve.formula.calculus import enclose
from mhsolve.program.block import Block
from mhsolve.program.pieces import margins
from mhsolve.program.program import Program
from mhsolve.program.schedule import Schedule

# Cells bounded before giving up. That takes about half a second, so no time limit is long overrun.
_WORK = 2_500_000
_ROUND = 1_500  # cells that take as long to bound as a round's fixed costs
_MARGIN = 1e-9  # in a row's unit: a row that might come closer than this is not ruled out
_LOPSIDED = 16  # a range whose ends differ in size by more than this is cut near the smaller


def terms_are_infeasible(program: Program, schedule: Schedule) -> bool:
    work = 0
    for block in map(program.block, range(program.blocks)):
        low, high = schedule.low[None], schedule.high[None]
        local = block.family.local
        curves = len(schedule.names) + (1 + local.count // 20 if local.own_curves else local.count)
        while len(low):
            if (work := work + len(low) * block.outputs * curves + _ROUND) > _WORK:
                return False
            left = ~_must_fail(program, schedule, block, low, high)
            if left.any() and not (schedule.low < schedule.high).any():
                return False
            low, high = _halves(schedule, block, low[left], high[left])
    return True


def _pay_ranges(
    schedule: Schedule, block: Block, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Bounds (..., outputs, d) on the pay that is within its limits. They cross if none is."""
    least, most = schedule.ranges(block.setting, low, high)
    box = block.box(block.family.parts[0], np.arange(block.outputs))
    return np.fmax(least, box.low), np.fmin(most, box.high)


def _halves(schedule: Schedule, block: Block, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Cut each box across the term that, by itself, moves pay the most."""
    if not len(low):
        return low, high
    near, far = np.minimum(abs(low), abs(high)), np.where(high > -low, high, low)
    lopsided = (abs(far) > _LOPSIDED * near) & (
        far == np.where(far > 0, schedule.high, schedule.low)
    )
    cut = np.where(lopsided, far / _LOPSIDED, (low + high) / 2)
    alone = np.eye(low.shape[1], dtype=bool)[:, None]  # (terms, 1, terms)
    ends = (np.where(alone, end, cut) for end in (low, high))
    least, most = _pay_ranges(schedule, block, *ends)
    moves = (np.maximum(most - least, 0) / block.family.parts[0].space.width).sum((2, 3)).T
    # Where no term moves pay by itself, the one that has been cut least is taken.
    uncut = (high - low) / np.where(schedule.low < schedule.high, schedule.high - schedule.low, 1)
    term = np.where(moves.any(1), moves.argmax(1), uncut.argmax(1))
    chosen = np.arange(low.shape[1]) == term[:, None]
    return np.vstack([low, np.where(chosen, cut, low)]), np.vstack(
        [np.where(chosen, cut, high), high]
    )


def _must_fail(
    program: Program, schedule: Schedule, block: Block, low: Floats, high: Floats
) -> Flags:
    (part,), a, k = block.family.parts, block.action, block.setting
    least, most = _pay_ranges(schedule, block, low, high)
    fails = (least - most > _MARGIN * abs(most)).any((1, 2))
    least, most = np.minimum(least, most), np.maximum(least, most)
    # Each is (boxes, 1, outputs).
    pay = {n: (least[:, None, :, i], most[:, None, :, i]) for i, n in enumerate(part.space.names)}
    if part.region is not None:
        known = {n: (pick(x, (a, k))[:, 0],) * 2 for n, x in part.region.context.items()}
        for margin in margins(part.region):
            fails |= (enclose(margin, known | pay)[1] < -_MARGIN * abs(most).max()).any((1, 2))

    def expected(curve: int, weight: Floats, variants: Ints | None = None) -> Floats:
        """Bounds (2, boxes, n) on Σ_q weight × curve, for weights (n, outputs)."""
        payoff, own = part.payoffs[curve], part.variant[a, k, None, :, curve]
        chosen = own if variants is None else variants
        known = {name: (column[chosen],) * 2 for name, column in payoff.arguments.items()}
        ends = [end + 0 * least[:, None, :, 0] for end in enclose(payoff.curve, known | pay)]
        up, down = np.maximum(weight, 0), np.minimum(weight, 0)
        if variants is None:
            return np.array([x[:, 0] @ up.T + y[:, 0] @ down.T for x, y in (ends, ends[::-1])])
        return np.array([(x * up + y * down).sum(2) for x, y in (ends, ends[::-1])])

    accounts = np.tile(block.constants(), (2, len(low), 1))
    for curve, account in enumerate(part.accounts):
        accounts[..., account] += expected(curve, part.weight[a, k, None, :, curve])[..., 0]
    gains, losses = np.maximum(block.coefficients, 0).T, np.minimum(block.coefficients, 0).T
    rhs, units = program.target[block.coupling], program.row_units[block.coupling]
    short = rhs - accounts[1] @ gains - accounts[0] @ losses
    over = np.where(
        program.equal[block.coupling], accounts[0] @ gains + accounts[1] @ losses - rhs, 0
    )
    fails |= (np.fmax(short, over) > _MARGIN * units)[:, 1:].any(1)

    if len(rows := block.local_rows()):
        slack = block.constants(rows)[block.accounts :]
        for term in block.family.local.terms(a, k, rows):
            _, curve, weight, _, variants = term.spread(block.outputs)
            slack = slack + expected(curve, weight, variants)[1]
        fails |= (slack < -_MARGIN * program.local_units(block, rows)).any(1)
    return fails
