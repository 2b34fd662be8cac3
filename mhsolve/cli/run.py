"""`mhsolve run`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.progress import progress
from mhsolve.cli.streams import tell, warn
from mhsolve.planning import known_method
from mhsolve.result import Interrupted, Result
from mhsolve.solving import solve
from mhsolve.spec.loader import reload

if TYPE_CHECKING:
    from mhsolve.report.document import Piece


def run(
    file: str,
    method: str | None = None,
    settings: Sequence[str] | None = None,
    form: str | None = None,
    output: str | None = None,
    plot: str | None = None,
    time_limit: float | None = None,
) -> int:
    delivery = Delivery(form, output, [file], plot=plot)
    problem = load_problem(file, settings, delivery)
    if plot and known_method(method or problem.solver.method) == "lagrangian":
        problem = reload(problem, {"solver.lagrangian.trace": True})
    try:
        with progress() as display:
            result: Result = solve(
                problem, method, time_limit=time_limit, progress=display.activity
            )
        raw = problem.solver.lagrangian.raw and result.method == "lagrangian"
        code = exits.of_status(result.status, raw)
    except Interrupted as interruption:
        result, code = interruption.result, exits.INTERRUPTED

    delivery.report(result.to_dict, lambda: _document(result, delivery.format), result.records)
    if delivery.format in ("csv", "latex"):
        tell(*(f"note: {note}" for note in result.notes))
    warn(warning for warning in result.warnings if warning not in problem.warnings)
    if message := result.message or _caveat(result, delivery.format):
        tell(f"{file}: {message}")
    if plot and result.contract:
        from mhsolve.report.plots.results import plot_result

        plot_result(result, plot)
    elif plot:
        warn([f"there is no contract to draw, so {plot} was not written."])
    return code


def _document(result: Result, form: str) -> list[Piece]:
    from mhsolve.report.summary import summary

    return summary(result, workings=form == "table")


def _caveat(result: Result, form: str) -> str:
    if result.status == "approximate":
        return f"The contract is approximate: it misses a constraint by {result.max_violation:.3g}."
    if result.status == "feasible" and form == "csv":  # which has no place for the status
        return "The contract is feasible, but not shown to be the best."
    return ""
