"""A block's dual, over the few multipliers that are being worked on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program

SLACK = 1e-11  # a row is satisfied if it is missed by no more than this, in its own unit
_ROWS_PER_ROUND = 4


@dataclass(frozen=True)
class BlockAnswer:
    value: float  # a bound on the block; −∞ if it is proved impossible
    prices: Floats
    to: Ints
    mu: Floats
    contract: Contract | None = None  # satisfies the block's rows, and attains the bound


class BlockDual:
    """The Lagrangian as row 0 + Σ ν × row. Rows are scaled to their natural units.

    Row 0 is the objective, with the coupling rows at their fixed prices. For a block that must
    satisfy them `alone`, the coupling rows follow it instead. The deviations `to` come last.
    """

    def __init__(self, program: Program, block: Block, start: BlockAnswer, alone: bool) -> None:
        self.program, self.block, self.fixed = program, block, start.prices
        weights = start.prices[block.rows] @ block.coefficients
        self.unit = float(abs(weights) @ program.units(block.family)) or 1.0
        self.natural = self.unit / program.row_units[1 : len(start.prices) * alone]
        self.signed = program.equal[1 : len(start.prices) * alone]
        self.coupling = len(self.natural)
        ledger = weights[None]
        if alone:
            ledger = block.coefficients * np.append(start.prices[0], self.natural)[:, None]
            ledger[:, 0] -= np.append(start.prices[0], self.natural) * program.target
        a, k = block.action, block.setting
        self.constant = ledger @ block.constants()  # (rows,)
        # per part: (rows, outputs, terms)
        self.weights = [ledger[:, None, p.accounts] * p.reach[a, k] for p in block.family.parts]
        self.nu, self.to = start.prices[1 : 1 + self.coupling] / self.natural, start.to[:0]
        self.add(start.to, start.mu)

    def add(self, to: Ints, mu: Floats | float = 0.0) -> None:
        if not len(to):
            return
        block, a, k = self.block, self.block.action, self.block.setting
        natural = self.unit / block.margin_units(self.program.margin_unit(block), to)
        self.constant = np.concatenate([self.constant, natural * block.efforts(to)])
        for i, part in enumerate(block.family.parts):
            rows = np.zeros((len(to), *self.weights[i].shape[1:]))
            if part.motivates:
                rows[..., -1] = natural[:, None] * (
                    part.reach[a, k, :, -1] - part.reach[to, k, :, -1]
                )
            self.weights[i] = np.concatenate([self.weights[i], rows])
        self.to = np.concatenate([self.to, to])
        self.natural = np.concatenate([self.natural, natural])
        self.nu = np.concatenate([self.nu, mu / natural])
        self.signed = np.concatenate([self.signed, np.zeros(len(to), bool)])

    def drop_idle(self) -> None:
        """Forget the deviations whose multipliers are zero."""
        kept = (self.nu > 0) | (np.arange(len(self.nu)) < self.coupling)
        rows, self.to = np.append(True, kept), self.to[kept[self.coupling :]]
        self.constant, self.weights = self.constant[rows], [w[rows] for w in self.weights]
        self.nu, self.natural, self.signed = self.nu[kept], self.natural[kept], self.signed[kept]

    def answer(self, value: float, nu: Floats, contract: Contract | None = None) -> BlockAnswer:
        prices = self.fixed.copy()
        actual = np.where(self.signed, nu, np.maximum(nu, 0)) * self.natural
        prices[1 : 1 + self.coupling] = actual[: self.coupling]
        return BlockAnswer(value, prices, self.to, actual[self.coupling :], contract)


def tempting(program: Program, block: Block, margins: Floats, known: Ints) -> Ints:
    """A few deviations that pay at these margins, beyond those known: the best local peaks."""
    margins[known] = np.inf
    (paying,) = (margins < 0).nonzero()
    if not len(paying):
        return paying
    gains = margins[paying] / -block.margin_units(program.margin_unit(block), paying)
    # Neighbouring deviations make nearly the same row, so one from each hill will do.
    hills = np.zeros(len(margins) + 2)
    hills[1:][paying] = gains
    peaks = (gains >= hills[paying]) & (gains > np.maximum(hills[2:][paying], SLACK))
    return paying[peaks][(-gains[peaks]).argsort()[:_ROWS_PER_ROUND]]
