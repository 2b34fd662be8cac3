"""`mhsolve run`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.policy_files import PolicyFiles
from mhsolve.cli.progress import progress
from mhsolve.cli.streams import tell, warn
from mhsolve.errors import ProblemError, SolverError, failure
from mhsolve.planning import known_method
from mhsolve.result import Interrupted, Result
from mhsolve.solving import solve
from mhsolve.spec.loader import reload

if TYPE_CHECKING:
    from mhsolve.report.document import Piece
    from mhsolve.spec.problem import Problem


def run(
    file: str,
    method: str | None = None,
    settings: Sequence[str] | None = None,
    form: str | None = None,
    output: str | None = None,
    plot: str | None = None,
    time_limit: float | None = None,
    digits: int | None = None,
    first_best: bool = False,
    policy: str | None = None,
    histories: str | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> int:
    delivery = Delivery(form, output, [file], plot=plot, digits=digits)
    problem = load_problem(file, settings, delivery)
    files = PolicyFiles(policy, histories, draws, seed)
    files.check(problem, file, [output, plot])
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
    best = None
    if first_best and code != exits.INTERRUPTED:
        best, code = _first_best(problem, time_limit, code)

    delivery.report(
        lambda: result.to_dict() | ({"first_best": best.to_dict()} if best else {}),
        lambda: _document(result, best, delivery.format),
        lambda: _records(result, best),
    )
    if delivery.format in ("csv", "latex"):
        tell(*(f"note: {note}" for note in result.notes))
    warn(warning for warning in result.warnings if warning not in problem.warnings)
    if message := result.message or _caveat(result, delivery.format):
        tell(f"{file}: {message}")
    files.write(result)
    if plot and result.contract:
        delivery.draw(result.plot(), plot)
    elif plot:
        warn([f"there is no contract to draw, so {plot} was not written."])
    return code


def _first_best(problem: Problem, time_limit: float | None, code: int) -> tuple[Result | None, int]:
    """The first best, and the exit code. No trouble with it may cost the user the contract."""
    from mhsolve.tools.first_best import first_best

    try:
        with progress() as display:
            best = solve(first_best(problem), time_limit=time_limit, progress=display.activity)
    except Interrupted as interruption:
        return interruption.result, exits.INTERRUPTED
    except ProblemError as error:
        tell(f"There is no first best to show. {error}")
        return None, code or exits.BAD_INPUT
    except SolverError as error:
        tell(f"There is no first best to show. {failure(error)}")
        return None, code or exits.FAILED
    if best.status != "optimal":
        warn([f"the first best is {best.status}. {best.message}".strip()])
    warn(f"first best: {text}" for text in best.warnings if text not in problem.warnings)
    return best, code or exits.of_status(best.status)


def _document(result: Result, best: Result | None, form: str) -> list[Piece]:
    from mhsolve.report.summary import summary

    return summary(result, workings=form == "table", first_best=best)


def _records(result: Result, best: Result | None) -> list[dict[str, Any]]:
    if best is None:
        return result.records()
    both = ((False, result), (True, best))
    return [row | {"first_best": is_best} for is_best, one in both for row in one.records()]


def _caveat(result: Result, form: str) -> str:
    if result.status == "approximate":
        return f"The contract is approximate: it misses a constraint by {result.max_violation:.3g}."
    if result.status == "feasible" and form == "csv":  # which has no place for the status
        return "The contract is feasible, but not shown to be the best."
    return ""
