"""The grid program in free MPS, for another solver.

The objective keeps the user's units. Rows, and any column with huge entries, are divided by a power
of two, because solvers drop tiny coefficients and refuse huge ones.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import NotApplicableError, about, refusal
from mhsolve.planning import build_model
from mhsolve.program.block import Block
from mhsolve.program.program import Program
from mhsolve.program.sparse import WithRows
from mhsolve.program.written_out import WrittenOut
from mhsolve.solvers import solver_of
from mhsolve.solvers.lp.method import check_size
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem
from mhsolve.watch import Watch

_LEGEND = """\
* mass_B       the mass of block B
* y_B_C_N      that mass times the chance of grid point N in cell C (times 2^K if it ends _xK)
* coupling_R   participation, resources, truth-telling, head counts or on_average
* cell_B_C     the cell's chances sum to the mass
* obey_B_A     block B's agent does not gain by action A
* local_B_R    block B's row R of given_output, increasing or truth-telling about output
"""


def mps_lines(problem: Problem, minimise: bool = False) -> Iterator[str]:
    """The file, piece by piece. A problem that cannot be exported is refused before the first.

    With `minimise` the objective is negated, for the solvers that ignore or refuse OBJSENSE.
    """
    with about(problem.source), np.errstate(all="ignore"):
        program = _grid_program(problem)
        if isinstance(program, Program):
            _check_size(program, problem)
        if not isinstance(program, Program) or program.sure_choice:
            from mhsolve.tools.export_matrix import matrix_lines

            return matrix_lines(program, minimise)
    return _written(program, minimise)


def _check_size(program: Program, problem: Problem) -> None:
    try:
        check_size(program, problem.solver)
    except NotApplicableError:  # whose remedy, another method, writes no file
        raise refusal(
            "grids",
            f"the program has {program.variables:,} variables and {program.nonzeros:,} nonzeros, "
            "which is too large to write. Use fewer points, or raise solver.lp.max_nonzeros.",
        ) from None


def _grid_program(problem: Problem) -> Program | WithRows:
    if problem.pay_rule is not None:
        message = (
            "choosing terms is not a linear program. Remove it to export the unrestricted one."
        )
        raise refusal("contract", message)
    program = build_model(problem, "grid").program
    return solver_of(program).written_out(program, Runner(problem.solver, Watch()))


def _power_of_two(size: Floats) -> Floats:
    return np.exp2(np.round(np.log2(size)))


def _written(program: Program, minimise: bool) -> Iterator[str]:
    units = np.append(-1 if minimise else 1, _power_of_two(program.row_units[1:]))
    names = ["objective", *(f"coupling_{r}" for r in range(1, len(units)))]
    pools = [f"pool_{i}" for i in range(len(program.capacity) * program.filled)]
    blocks = [program.block(number) for number in range(program.blocks)]
    sense = "" if minimise else "OBJSENSE\n    MAX\n"
    yield f"{_LEGEND}NAME mhsolve\n{sense}ROWS\n N  objective\n"
    yield from (
        f" {'E' if equal else 'G'}  {name}\n" for name, equal in zip(names[1:], program.equal[1:])
    )
    yield from (f" E  {name}\n" for name in pools)
    for block in blocks:
        yield from (f" E  cell_{block.number}_{cell}\n" for cell in range(block.cells))
        yield from (f" G  {name}\n" for name in _local_names(block))
    yield "COLUMNS\n"
    for block in blocks:
        yield from _columns(program, block, names, units)
    yield "RHS\n"
    sides = [
        *zip(names[1:], (program.target / units)[1:].tolist()),
        *zip(pools, program.capacity.tolist()),
    ]
    yield from (f"    rhs {name} {value!r}\n" for name, value in sides)
    if program.one_block:
        yield "BOUNDS\n"
        yield from (f" BV bound mass_{block.number}\n" for block in blocks)
    yield "ENDATA\n"


def _local_names(block: Block) -> list[str]:
    deviations = block.family.obedience.count if block.family.obedience else 0
    rows = block.local_rows().tolist()
    return [f"{'obey' if row < deviations else 'local'}_{block.number}_{row}" for row in rows]


def _columns(program: Program, block: Block, names: list[str], units: Floats) -> Iterator[str]:
    written, number = WrittenOut(block.family, np.array([block.local])), block.number
    labels = [*(names[r] for r in block.coupling), *_local_names(block)]
    kept = np.append(np.ones(len(block.coupling), bool), written.holds)
    local_units = program.local_units(block, block.local_rows())
    sizes = np.append(units[block.coupling], _power_of_two(local_units))

    def column(name: str, labels: list[str], values: list[float]) -> str:
        return "".join(f"    {name} {row} {x!r}\n" for row, x in zip(labels, values) if x)

    cells = [f"cell_{number}_{cell}" for cell in range(block.cells)]
    entries = written.masses()[0, kept]
    entries[0] -= program.target[0] / program.capacity.sum()  # the objective's constant
    mass = [*(entries / sizes).tolist(), *[-1.0] * block.cells, float(program.filled)]
    yield column(f"mass_{number}", [*labels, *cells, f"pool_{block.pool}"], mass)
    for atoms in written.atoms():
        entries = atoms.entries[:, kept] / sizes
        powers = np.log2(np.maximum(abs(entries[:, 1:]).max(1, initial=0) / 1e6, 1)).astype(int)
        values = np.column_stack([entries, np.ones(len(entries))]) / np.exp2(powers)[:, None]
        for cell, point, power, line in zip(
            *(x.tolist() for x in (atoms.cell, atoms.point, powers, values))
        ):
            name = f"y_{number}_{cell}_{point}{f'_x{power}' if power else ''}"
            yield column(name, [*labels, cells[cell]], line)
