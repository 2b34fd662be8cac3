"""Units for a search, taken from the best contract of the wider class and not from the ranges."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.block import Contract
from mhsolve.program.program import Program


class Scales(NamedTuple):
    program: Program  # in which a row's unit is about what a change of `pay` does to it
    centre: Floats  # (d,): mean pay
    pay: Floats  # (d,): how much pay varies


def measured(program: Program, contract: Contract) -> Scales:
    """The program has one family of one part."""
    (part,), block, (_, cell, x, share) = program.parts, program.block(contract.block), contract
    box, width = block.box(part, cell), part.space.width
    chance = block.family.p[block.action, block.setting, cell] * share
    centre = chance @ x
    pay = chance @ abs(x - centre) + np.minimum(abs(centre), width) / 4
    pay = np.where(pay > 1e-9 * width, pay, 1e-3 * width)
    moved = np.clip(x + np.where(box.high - x > x - box.low, pay, -pay), *box)
    units = share @ abs(block.entries(cell, moved) - block.entries(cell, x))
    units = np.where(np.isfinite(units) & (units > 0), units, program.units(block.family))
    return Scales(replace(program, measured_units=(units,)), centre, pay)
