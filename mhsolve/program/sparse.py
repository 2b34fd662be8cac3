"""Rows of a program of one part, written out over many blocks at once, as a sparse solver wants.

A row is a sum over three kinds of variable: each block's mass, each atom's mass × share, and any
temptations (see `mechanism`). It holds the atoms as weights on their cells' curves, so that it
serves for atoms that are not known yet.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.part import Part
from mhsolve.program.program import Program


class Entries(NamedTuple):
    """The nonzeros of a matrix."""

    row: Ints
    column: Ints
    value: Floats


class CurveWeights(NamedTuple):
    """The weight that a row puts on one variant of one payoff's curve, in one cell."""

    row: Ints
    cell: Ints  # block × outputs + output
    payoff: Ints
    variant: Ints
    weight: Floats


class Points(NamedTuple):
    """Atoms without their shares."""

    cell: Ints  # (atoms,): block × outputs + output
    x: Floats  # (atoms, d)

    def take(self, which: Ints | Flags) -> Points:
        return Points(self.cell[which], self.x[which])


class Rows(NamedTuple):
    rhs: Floats  # (rows,)
    equal: Flags  # (rows,), and otherwise ≥
    unit: Floats  # (rows,): each one's natural size
    masses: Entries  # a column for each block
    curves: CurveWeights
    temptations: Entries  # a column for each block and type: block × types + type


class WithRows(NamedTuple):
    """A lottery program's variables, under these rows in place of its own."""

    program: Program
    rows: Rows


NO_ENTRIES = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def stacked(groups: Sequence[Rows]) -> Rows:
    """The rows of each group in turn."""
    starts = np.cumsum([0] + [len(group.rhs) for group in groups])
    moved = [
        [own._replace(row=own.row + start) for own in (g.masses, g.curves, g.temptations)]
        for g, start in zip(groups, starts)
    ]
    rhs, equal, unit = map(np.concatenate, zip(*(group[:3] for group in groups)))
    matrices = (type(same[0])(*map(np.concatenate, zip(*same))) for same in zip(*moved))
    return Rows(rhs, equal, unit, *matrices)


def together(*matrices: Entries) -> Entries:
    return Entries(*map(np.concatenate, zip(*matrices)))


def curve_weights(*columns: Floats | int) -> CurveWeights:
    """From arrays that broadcast together, in the order of the fields."""
    arrays = np.broadcast_arrays(*columns)
    return CurveWeights(*(array[arrays[-1] != 0] for array in arrays))


def joined(pieces: Sequence[CurveWeights]) -> CurveWeights:
    none = curve_weights(*[np.zeros(0, int)] * 5)
    return CurveWeights(*map(np.concatenate, zip(none, *pieces)))


def coupling_rows(program: Program) -> Rows:
    """The objective, then the program's coupling rows."""
    (family,), (part,) = program.families, program.parts
    a, k, block = family.action, family.setting, np.arange(program.blocks)[:, None]
    row, ledger, outputs = family.coupling[k], family.coefficients[k], family.p.shape[2]
    constants = np.einsum("brs,bs->br", ledger, family.base[a, k])
    curves = curve_weights(  # (blocks, rows, outputs, terms)
        row[..., None, None],
        (block * outputs + np.arange(outputs))[:, None, :, None],
        np.minimum(np.arange(len(part.accounts)), len(part.payoffs) - 1),
        part.variant[a, k, None],
        ledger[:, :, None, part.accounts] * part.weight[a, k, None],
    )
    masses = Entries(row.ravel(), (block + 0 * row).ravel(), constants.ravel())
    return Rows(program.target, program.equal, program.row_units, masses, curves, NO_ENTRIES)


def local_rows(program: Program, block: Ints, number: Ints) -> Rows:
    """Local row number[i] of block[i], for each i."""
    (family,), (part,) = program.families, program.parts
    a, k, each = family.action[block], family.setting[block], np.arange(len(block))
    outputs, pieces = family.p.shape[2], []
    for term in family.local.terms(a, k, number):
        if term.output is None:
            i, q = each[:, None], np.arange(outputs)
        else:
            i, q = each, term.output
        variant = part.variant[a[i], k[i], q, term.curve] if term.variant is None else term.variant
        payoff = term.curve % len(part.payoffs)
        pieces.append(curve_weights(i, block[i] * outputs + q, payoff, variant, term.weight))
    zeros = np.zeros(len(block))
    masses = Entries(each, block, family.local.constants(a, k, number) + zeros)
    unit = family.local.units(program.units(family), a, k, number) + zeros
    return Rows(zeros, zeros > 0, unit, masses, joined(pieces), NO_ENTRIES)


def every_local_row(program: Program, blocks: Ints) -> tuple[Ints, Ints]:
    """The blocks and numbers of all the local rows that hold in these blocks."""
    (family,) = program.families
    a, k = family.action[blocks, None], family.setting[blocks, None]
    numbers = np.arange(family.local.count) + 0 * a
    i, number = np.nonzero(family.local.holds_in(a, k, numbers))
    return blocks[i], number


def all_rows(program: Program, blocks: Ints) -> Rows:
    local = local_rows(program, *every_local_row(program, blocks))
    return stacked([coupling_rows(program), local])


def grid_points(program: Program, blocks: Ints) -> Points:
    """Every point of the grid that each cell of these blocks allows."""
    (family,), (part,) = program.families, program.parts
    outputs = family.p.shape[2]
    variants = part.variant[family.action[blocks], family.setting[blocks]]
    points = [part.cells.grid_points(own) for own in variants.reshape(len(blocks) * outputs, -1)]
    cells = (blocks[:, None] * outputs + np.arange(outputs)).ravel()
    return Points(cells.repeat([len(p) for p in points]), part.space.points(np.concatenate(points)))


def atom_entries(part: Part, curves: CurveWeights, points: Points, order: int = 0) -> Entries:
    """What a unit of each atom puts in each row. With `order` 1, the values are slopes (n, d)."""
    by_cell = np.argsort(points.cell, kind="stable")
    first, last = (points.cell[by_cell].searchsorted(curves.cell, s) for s in ("left", "right"))
    count = last - first
    term = np.repeat(np.arange(len(count)), count)
    atom = by_cell[np.arange(len(term)) - (count.cumsum() - last)[term]]
    x = part.space.inside(points.x) if order else points.x
    values = np.zeros((len(term), x.shape[1] if order else 1))
    for number, payoff in enumerate(part.payoffs):
        own = np.flatnonzero(curves.payoff[term] == number)
        found = payoff.evaluate(curves.variant[term[own], None], x[atom[own]], order)
        values[own] = found[:, 0] if order else found
    values *= curves.weight[term, None]
    keys, slot = np.unique(curves.row[term] * len(x) + atom, return_inverse=True)
    summed = np.column_stack([np.bincount(slot, column, len(keys)) for column in values.T])
    return Entries(*np.divmod(keys, max(len(x), 1)), summed if order else summed[:, 0])


def contracts_of(outputs: int, points: Points, y: Floats) -> tuple[list[Contract], Floats]:
    """The contracts and masses that give the atoms these amounts of mass × share.

    A block with an empty cell has only the mass that a solver's rounding gave it, and is dropped.
    """
    points, y = points.take(y > 0), y[y > 0]
    block, output = np.divmod(points.cell, outputs)
    contracts, masses = [], []
    for number in np.unique(block).tolist():
        own = block == number
        sums = np.bincount(output[own], y[own], outputs)
        if sums.all():
            contracts.append(Contract(number, output[own], points.x[own], y[own]).tidied())
            masses.append(sums.mean())
    return contracts, np.array(masses)


def points_of(outputs: int, contracts: Sequence[Contract]) -> tuple[Points, Floats]:
    """The contracts' atoms, and their shares."""
    cell = np.concatenate([contract.block * outputs + contract.cell for contract in contracts])
    x, share = (np.concatenate([getattr(c, key) for c in contracts]) for key in ("x", "share"))
    return Points(cell, x), share
