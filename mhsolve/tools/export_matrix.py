"""In free MPS, the programs that have more than blocks: sure choices, or types with actions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mhsolve.errors import refusal
from mhsolve.program.program import Program
from mhsolve.program.sparse import WithRows, all_rows, grid_points
from mhsolve.solvers.whole_numbers.written import Written, written

_LARGEST = 1e6  # a column with a larger entry is divided by a power of two, unless it is binary
_LEGEND = """\
* mass_B       the mass of block B: a type, an input and a recommendation
* y_B_C_N      that mass times the chance of cell C's N-th choice (times 2^K if it ends _xK)
* tempt_B_T    what type T gains in block B by his best strategy, beside obeying
* on_B_C_N     1 for the choice that the cell is sure of
* coupling_R   participation, resources, or on_average
* incentive_R  obedience, truth-telling, given_output or increasing
* cell_B_C     the cell's chances sum to the mass
* pool_T       the masses of type T's blocks sum to 1
* sure_R       only the choice that is on has a chance, and one is on in each cell
"""


def matrix_lines(source: Program | WithRows, minimise: bool) -> Iterator[str]:
    program = source if isinstance(source, Program) else source.program
    blocks = np.arange(program.blocks)
    if not np.bincount(program.pool, minlength=len(program.capacity)).all():
        raise refusal("constraints.always", "it leaves nothing to choose. Relax it.")
    rows = all_rows(program, blocks) if isinstance(source, Program) else source.rows
    points, outputs = grid_points(program, blocks), program.families[0].p.shape[2]
    whole = written(program, rows, points, cut=False)

    places = np.arange(len(points.cell)) - points.cell.searchsorted(points.cell)
    atoms = [f"{c // outputs}_{c % outputs}_{n}" for c, n in zip(points.cell.tolist(), places)]
    pools, coupling = len(program.capacity), len(program.rhs)
    columns = [f"mass_{block}" for block in blocks] + [f"y_{atom}" for atom in atoms]
    columns += [f"tempt_{i // pools}_{i % pools}" for i in whole.temptations.tolist()]
    columns += [f"on_{atom}" for atom in atoms[: len(whole.matrices.gain) - len(columns)]]
    names = [f"coupling_{r}" for r in range(1, coupling)]
    names += [f"incentive_{r}" for r in range(len(rows.rhs) - coupling)]
    names += [f"cell_{block}_{q}" for block in blocks for q in range(outputs)]
    names += [f"pool_{t}" for t in range(pools)]
    names += [f"sure_{r}" for r in range(len(whole.matrices.row_low) - len(names))]
    return _lines(whole, columns, names, -float(rows.rhs[0]), -1 if minimise else 1)


def _lines(
    whole: Written, columns: list[str], names: list[str], constant: float, sign: int
) -> Iterator[str]:
    gain, matrix, low, high, _, _, binary = whole.matrices
    sense = "OBJSENSE\n    MAX\n" if sign > 0 else ""
    yield f"{_LEGEND}NAME mhsolve\n{sense}ROWS\n N  objective\n"
    kinds = np.where(low == high, "E", np.where(high < np.inf, "L", "G"))
    yield from (f" {kind}  {name}\n" for kind, name in zip(kinds, names))
    yield f"COLUMNS\n    constant objective {sign * constant!r}\n"
    matrix = matrix.tocsc()
    for j, name in enumerate(columns):
        own = slice(*matrix.indptr[j : j + 2])
        size = 0 if binary[j] else abs(matrix.data[own]).max(initial=0)
        power = int(np.log2(max(size / _LARGEST, 1)))
        label = f"{name}_x{power}" if power else name
        entries = np.append(sign * gain[j], matrix.data[own]) / 2.0**power
        pairs = zip(["objective", *(names[r] for r in matrix.indices[own])], entries.tolist())
        yield "".join(f"    {label} {row} {x!r}\n" for row, x in pairs if x)
    yield "RHS\n"
    sides = np.where(kinds == "L", high, low).tolist()
    yield from (f"    rhs {name} {x!r}\n" for name, x in zip(names, sides) if x)
    yield "BOUNDS\n FX bound constant 1\n"
    yield from (f" BV bound {name}\n" for name, own in zip(columns, binary) if own)
    yield "ENDATA\n"
