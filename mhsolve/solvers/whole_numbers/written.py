"""A program of one part as a matrix, with whole numbers where it forbids lotteries.

The columns are the masses, the atoms' y = mass × share, and the temptations. Where pay is sure but
the action is random, each atom has a switch too: y ≤ switch, and one switch is on in each cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mhsolve.arrays import Floats, Ints
from mhsolve.program.program import Program
from mhsolve.program.sparse import Entries, Points, Rows, atom_entries
from mhsolve.solvers.backends.integer import IntegerProgram

# An entry is cut to this many of its row's units. HiGHS cannot hold a utility of −1e15.
_LARGEST = 1e6


class Written(NamedTuple):
    """The objective is in the user's units, less the constant −rhs[0]. Rows are in their own."""

    matrices: IntegerProgram
    blocks: Ints  # whose masses are the first columns
    temptations: Ints  # which follow the atoms
    faithful: bool  # whether it admits every contract that the rows do, and so bounds them


def written(
    program: Program, rows: Rows, points: Points, most: Floats | None = None, cut: bool = True
) -> Written:
    """Row 0 is the objective. `most` is a limit on each atom's y, where 1 is more than it needs.

    Unless `cut`, huge entries stay as they are.
    """
    outputs, atoms = program.families[0].p.shape[2], len(points.cell)
    most = np.ones(atoms) if most is None else most
    blocks, place = np.unique(points.cell // outputs, return_inverse=True)
    cell, cells = place * outputs + points.cell % outputs, len(blocks) * outputs
    temptations, temptation = np.unique(rows.temptations.column, return_inverse=True)

    def scaled(entries: Entries, columns: int) -> sparse.csr_array:
        values = entries.value / rows.unit[entries.row]
        return sparse.csr_array((values, entries[:2]), shape=(len(rows.rhs), columns))

    def ones(row: Ints, count: int) -> sparse.csr_array:
        each = np.arange(len(row))
        return sparse.csr_array((np.ones(len(row)), (row, each)), shape=(count, len(row)))

    by_atom = scaled(atom_entries(program.parts[0], rows.curves, points), atoms)
    faithful = not cut or _cut_down(
        by_atom, rows, outputs, program.one_block and program.sure_choice
    )
    by_temptation = scaled(rows.temptations._replace(column=temptation), len(temptations))
    by_temptation.data *= program.units(program.families[0])[program.parts[0].accounts[-1]]
    pools = len(program.capacity)
    layout = [
        [scaled(rows.masses, program.blocks)[:, blocks], by_atom, by_temptation],
        [-ones(np.arange(cells) // outputs, len(blocks)).T, ones(cell, cells), None],
        [ones(program.pool[blocks], pools), None, None],
    ]
    rhs = rows.rhs / rows.unit
    low = [rhs, np.zeros(cells), np.ones(pools)]
    high = [np.where(rows.equal, rhs, np.inf), *low[1:]]
    counts, whole = [len(blocks), atoms, len(temptations)], [program.one_block, False, False]
    if program.sure_choice and program.one_block:
        whole[1] = True
    elif program.sure_choice:
        layout = [[*line, None] for line in layout]
        layout.append([None, -sparse.eye_array(atoms), None, sparse.diags_array(most)])
        layout.append([None, None, None, ones(cell, cells)])
        low += [np.zeros(atoms), np.zeros(cells)]
        high += [np.full(atoms, np.inf), np.ones(cells)]
        counts, whole = [*counts, atoms], [*whole, True]
    matrix = sparse.block_array(layout, format="csr")
    unlimited = np.repeat(np.arange(len(counts)) == 2, counts)
    matrices = IntegerProgram(
        matrix[[0]].toarray()[0] * rows.unit[0],
        matrix[1:],
        np.concatenate(low)[1:],
        np.concatenate(high)[1:],
        np.zeros(len(unlimited)),
        np.where(unlimited, np.inf, 1.0),
        np.repeat(whole, counts),
    )
    return Written(matrices, blocks, temptations, faithful)


def _cut_down(matrix: sparse.csr_array, rows: Rows, outputs: int, whole: bool) -> bool:
    """Cut the huge entries in place, and say whether that only relaxes the rows.

    Raising a loss does. So does lowering a gain to more than all the losses, if atoms are whole
    and the row is an inequality.
    """
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    ceiling = 2 * outputs * _LARGEST
    lowered = row[matrix.data > ceiling]
    np.clip(matrix.data, -_LARGEST, ceiling, out=matrix.data)
    harmless = whole and not rows.equal[lowered].any() and not len(rows.temptations.row)
    return not len(lowered) or (harmless and lowered.min() > 0)
