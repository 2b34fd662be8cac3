"""Many small lottery programs of one shape, as dense tables with a first axis that counts them.

A sweep of a small problem spends its time entering NumPy, and not in it. A stack gives each call
all of its programs at once. Each is one lottery over the same blocks, on grids, with obedience as
its only local rows. Where the programs share their tables, that first axis has length 1.
"""

from __future__ import annotations

from typing import NamedTuple

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Contract


class Stack(NamedTuple):
    p: Floats  # (n, actions, settings, outputs)
    utility: Floats  # (n, actions, settings, outputs, choices): the agent's, as written
    payoffs: Floats  # (n, rows, actions, settings, outputs, choices): the objective's first
    rhs: Floats  # (programs, rows), with 0 for the objective
    equal: Flags  # (rows,)
    action: Ints  # (blocks,)
    setting: Ints  # (blocks,)
    allowed: Flags  # (blocks, outputs, choices)
    hidden: bool  # whether the agent may take another action


class Drawn(NamedTuple):
    """One block's contract in every program of a stack: the same atoms, with other chances."""

    block: int
    output: Ints  # (atoms,)
    choice: Ints  # (atoms,)
    share: Floats  # (programs, atoms): given the output
    mass: Floats  # (programs,)

    @classmethod
    def of(cls, contract: Contract, choice: Ints, mass: Floats) -> Drawn:
        return cls(contract.block, contract.cell, choice, contract.share[None], mass)


class StackSolution(NamedTuple):
    contracts: list[Drawn]
    prices: Floats  # (n, rows)
    deviations: Ints  # (blocks, m)
    mu: Floats  # (n, blocks, m)
    impossible: Flags  # (blocks,): as in `Multipliers`


def at_atoms(table: Floats, action: int | Ints | slice, setting: int, drawn: Drawn) -> Floats:
    """A table's entries at a contract's atoms: (..., atoms), or (..., actions, atoms)."""
    return table[..., action, setting, :, :][..., drawn.output, drawn.choice]
