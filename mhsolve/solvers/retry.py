"""Solve again in other units, where scale may have misled a method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import SolverError
from mhsolve.program.program import Program
from mhsolve.solvers import Outcome

Units = tuple[Floats, ...]

RANK = {"failed": 0, "approximate": 1, "stopped": 2, "feasible": 3, "infeasible": 4, "optimal": 5}
NOTHING_FOUND = "it found neither a contract nor a proof of infeasibility"
_MOST_ATTEMPTS = 8


def attempts(program: Program, attempt: Callable[[Program], Outcome]) -> Iterator[Outcome]:
    """Outcomes for the program in one set of units after another, for as long as they are wanted.

    If every attempt fails, the last one's error is raised.
    """
    scaled, fallbacks, errors = program, _other_units(program), []
    for count in range(1, _MOST_ATTEMPTS + 1):
        try:
            outcome = attempt(scaled)
        except SolverError as error:
            errors.append(error)
            units = None
        else:
            yield outcome
            units = _delivered_units(scaled, outcome)
        if count == _MOST_ATTEMPTS or (units := units or next(fallbacks, None)) is None:
            break
        scaled = replace(program, measured_units=units)
    if len(errors) == count:
        raise errors[-1]


def is_settled(outcome: Outcome) -> bool:
    found = outcome.certificate
    as_good_as_doubles_allow = found.blurred and found.status == "feasible"
    return (
        found.status in ("optimal", "infeasible") or as_good_as_doubles_allow or bool(found.refusal)
    )


def _delivered_units(program: Program, last: Outcome) -> Units | None:
    """The size of what the last contract delivers, if the program's units are far from it."""
    if last.certificate.audit is None:
        return None
    statements, solution = last.certificate.audit.statements, last.solution
    blocks = np.array([contract.block for contract in solution.contracts])
    units, far = [program.units(family) for family in program.families], False
    for family, which, _ in program.by_family(blocks):
        masses, chosen = solution.masses[which], np.arange(len(blocks))[which]
        delivered = masses @ [statements[i].variation for i in chosen] / masses.sum()
        used = units[index := program.families.index(family)]
        units[index] = np.where(delivered > 0, delivered, used)
        far |= bool((abs(np.log10(units[index] / used))[1:] > 1).any())
    return tuple(units) if far else None


def _other_units(program: Program) -> Iterator[Units]:
    """Guesses in turn: the payoffs' whole extent, halfway to that, then finer and coarser."""
    for power, factor in ((1, 1), (0, 1e-3), (0.5, 1), (0, 1e3)):
        yield tuple(
            factor
            * program.units(f) ** (1 - power)
            * (f.per_account("extent") + program.units(f)) ** power
            for f in program.families
        )
