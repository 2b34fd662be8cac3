"""`mhsolve export`."""

from __future__ import annotations

from collections.abc import Sequence

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.streams import tell, warn
from mhsolve.tools.export import mps_lines


def export(file: str, output: str, settings: Sequence[str] | None, minimise: bool) -> int:
    delivery = Delivery(None, output, [file], ("mps",))
    problem = load_problem(file, settings, delivery)
    delivery.write(mps_lines(problem, minimise=minimise))
    if minimise:
        tell("note: the objective is negated, so the problem's value is minus the solver's.")
    else:
        tell("note: this is a maximisation. CBC ignores that, and GLPK refuses it: add --minimise.")
    warn(
        f"{grid.name} is continuous, but the export has only its {len(grid.points):,} grid points, "
        "with lotteries over them."
        for grid in problem.choice.grids
        if grid.continuous
    )
    warn(
        f"{grid.name} is continuous, but in the export the agent chooses only among its "
        f"{len(grid.points):,} grid points, so the value differs."
        for grid in problem.action.grids
        if grid.continuous
    )
    return exits.DONE
