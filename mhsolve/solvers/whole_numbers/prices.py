"""The shadow prices of a lottery over contracts that are themselves fixed."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.sparse import Rows, atom_entries, points_of
from mhsolve.solvers.backends.elastic import ElasticLP, Phase
from mhsolve.watch import Watch


def mass_prices(program: Program, rows: Rows, contracts: list[Contract]) -> Floats:
    """The price of each coupling row, when only the contracts' masses may change."""
    outputs, blocks = program.families[0].p.shape[2], [contract.block for contract in contracts]
    points, share = points_of(outputs, contracts)
    amounts = np.zeros((len(rows.rhs), program.blocks))
    np.add.at(amounts, rows.masses[:2], rows.masses.value)
    row, atom, value = atom_entries(program.parts[0], rows.curves, points)
    np.add.at(amounts, (row, points.cell[atom] // outputs), value * share[atom])

    lp = ElasticLP(Watch(), rows.unit[0], Phase.ONE)
    count, pools = len(rows.rhs) - 1, len(program.capacity)
    lp.add_rows(rows.rhs[1:], rows.equal[1:], rows.unit[1:], np.zeros(0, int), np.zeros((count, 0)))
    lp.add_balances(np.ones(pools))
    values = np.hstack([amounts[1:, blocks].T, np.eye(pools)[program.pool[blocks]]])
    lp.add_columns(amounts[0, blocks], np.arange(count + pools), values)
    lp.solve()
    return np.append(1.0, lp.duals[:count] if lp.feasible else np.zeros(count))
