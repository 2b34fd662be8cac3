"""The obvious menu: the same sure pay for everyone, whatever he reports or produces."""

from __future__ import annotations

import numpy as np

from mhsolve.program.block import Contract
from mhsolve.program.mechanism import Mechanism
from mhsolve.program.sparse import Entries, Points, atom_entries, coupling_rows
from mhsolve.tolerances import ROW_SLACK

_MOST_LEVELS = 25  # of pay that are tried


def best_flat(mechanism: Mechanism) -> list[Contract]:
    """Each type takes the recommendation that he likes best, so no lie and no deviation pays.

    There are no contracts if every level of pay misses a coupling row. The audit must still see
    to the user's other constraints.
    """
    program, part, outputs = mechanism.program, mechanism.part, mechanism.outputs
    blocks, rows, q = np.arange(program.blocks), coupling_rows(program), np.arange(outputs)
    effort, curves = mechanism.utility(mechanism.honest(blocks, program.pool), blocks, 1.0)
    cells, best, value = np.arange(len(blocks) * outputs), list[Contract](), -np.inf
    variants = part.variant[mechanism.family.action, mechanism.family.setting]
    levels = np.unique(np.linspace(0, part.space.size - 1, _MOST_LEVELS).astype(int))
    tried = part.space.points(levels)
    if part.space.contains(nothing := 0 * tried[:1]):
        tried = np.vstack([tried, nothing])
    for x in tried:
        points = Points(cells, np.tile(x, (len(cells), 1)))
        allowed = part.cells.admits(variants.reshape(len(cells), -1), points.x)
        block, _, utility = atom_entries(part, curves, points)
        utility = effort.value + np.bincount(block, utility, len(blocks))
        utility[~allowed.reshape(-1, outputs).all(1)] = -np.inf
        chosen = np.lexsort((-utility, program.pool))[
            program.pool.searchsorted(range(mechanism.types))
        ]
        pay = atom_entries(part, rows.curves, points.take(np.isin(cells // outputs, chosen)))
        sure = Entries(*(column[np.isin(rows.masses.column, chosen)] for column in rows.masses))
        slack = sum(np.bincount(e.row, e.value, len(rows.rhs)) for e in (pay, sure)) - rows.rhs
        missed = np.where(rows.equal, abs(slack), -slack) > ROW_SLACK * rows.unit
        if slack[0] > value and not missed[1:].any() and np.isfinite(utility[chosen]).all():
            value = slack[0]
            best = [Contract(b, q, points.x[:outputs], np.ones(outputs)) for b in chosen.tolist()]
    return best
