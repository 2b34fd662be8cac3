"""Methods side by side, and what information and lotteries are worth."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.errors import NotApplicableError, ProblemError, about, failure, refusal
from mhsolve.models import module_of
from mhsolve.planning import build_model, known_method
from mhsolve.program.program import Program
from mhsolve.solvers import solver_of
from mhsolve.solvers.methods import METHODS
from mhsolve.solvers.runner import Runner
from mhsolve.solving import solve
from mhsolve.spec.loader import reload
from mhsolve.spec.problem import Formulation, Problem
from mhsolve.spec.schema import keys_of
from mhsolve.version import FORMAT, __version__
from mhsolve.watch import Watch

Progress = Callable[[str], None] | None
Row = dict[str, Any]

_COPIED = ("status", "message", "objective", "bound", "gap", "max_violation", "continuous", "size")
_AGREEMENT = 20  # tolerances by which a contract may exceed another method's bound


def _attempt(
    problem: Problem, method: str | None, time_limit: float | None, progress: Progress
) -> Row:
    """One solve as a row. A method that fails or does not apply is a row too."""
    try:
        result = solve(problem, method, time_limit=time_limit, progress=progress)
    except NotApplicableError as error:
        return _unsolved(method, "not applicable", error.faults[0].message)
    except ProblemError:
        raise
    except Exception as error:
        return _unsolved(method, "failed", failure(error))
    row = {"method": method} | {name: getattr(result, name) for name in _COPIED}
    seconds = result.timings["total"] - result.timings["load"]
    scale = result.objective_scale
    return row | {
        "method": method or result.method,
        "seconds": seconds,
        "notes": result.notes,
        "objective_scale": scale,
    }


def _unsolved(method: str | None, status: str, message: str) -> Row:
    empty: Row = {"method": method, **dict.fromkeys(_COPIED), "seconds": None, "notes": []}
    return empty | {"status": status, "message": message}


def _header(problem: Problem) -> Row:
    return {
        "format": FORMAT,
        "version": __version__,
        "title": problem.title,
        "model": problem.model,
    }


def compare_methods(
    problem: Problem,
    methods: Sequence[str] | None = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Row:
    """`results` has a row per method. Rows with the same `solved` took the same problem."""
    names = dict.fromkeys(known_method(name) for name in methods or METHODS)
    rows = [_attempt(problem, name, time_limit, progress) for name in names]
    for row in rows:
        free = row["continuous"]
        row["solved"] = (
            None if free is None else f"continuous {', '.join(free)}" if free else "grid"
        )
    pairs = itertools.permutations([row for row in rows if row["solved"]], 2)
    conflicts = [text for pair in pairs if (text := _conflict(*pair, problem.solver.tolerance))]
    return _header(problem) | {"results": rows, "agree": not conflicts, "disagreements": conflicts}


def _conflict(found: Row, other: Row, tolerance: float) -> str | None:
    """Whether one method's audited contract contradicts what another claims to have proved."""
    if found["solved"] != other["solved"] or found["status"] not in ("optimal", "feasible"):
        return None
    claim = (
        f"{found['method']} found a contract worth {found['objective']:.12g}, but {other['method']}"
    )
    if other["status"] == "infeasible":
        return f"{claim} reports that there is none."
    allowed = _AGREEMENT * tolerance * max(found["objective_scale"], other["objective_scale"] or 0)
    if other["bound"] is not None and found["objective"] > other["bound"] + allowed:
        return f"{claim} bounds the optimum by {other['bound']:.12g}."
    return None


def compare_regimes(
    problem: Problem, time_limit: float | None = None, progress: Progress = None
) -> Row:
    """`regimes` has rows for the first best, for each friction alone, and for all of them.

    A model may name its own, by `regimes(problem)`. Where it can forbid lotteries, a last row does.
    That row has continuous choices, and is measured against a first best that has them too, so that
    the coarseness of a grid is not counted as a loss.
    """
    if problem.pay_rule is not None:
        raise refusal(
            "--regimes",
            "it cannot compare problems with a [contract] table, whose results give the formula's "
            "own loss. Remove the table, or leave --regimes out to compare methods.",
        )

    def solved(settings: Row) -> tuple[Problem, Row]:
        variant = reload(problem, settings | {"solver.method": "auto"})
        try:
            return variant, _attempt(variant, None, time_limit, progress)
        except ProblemError as error:  # as where a utility is undefined under lotteries
            with about(problem.source), np.errstate(all="ignore"):
                build_model(problem, "stated")  # a fault of the problem's own is raised here
            return variant, _unsolved(None, "not applicable", str(error.faults[0]))

    named = getattr(module_of(problem.model, "model"), "regimes", None)
    keys = keys_of(problem.model).formulation
    if named is None and not {"hidden", "lotteries"} <= set(keys):
        raise refusal(
            "--regimes", "this model defines no regimes. Leave it out to compare methods."
        )
    regimes = (named or _regimes)(problem)
    first_best, *_, stated = regimes.values()
    found = {name: solved(settings) for name, settings in regimes.items()}
    against = dict.fromkeys(found, next(iter(found.values())))
    if "lotteries" in keys:
        ranges = [grid for grid in problem.choice.grids if grid.is_range and not grid.continuous]
        freed = {f"{grid.name}.continuous": True for grid in ranges}
        found["deterministic"] = solved(stated | freed | {"formulation.lotteries": "none"})
        against["deterministic"] = solved(first_best | freed) if freed else against["first best"]

    rows, for_agent = [], problem.formulation.objective == "agent"
    for name, (_, row) in found.items():
        (benchmark, best), loss = against[name], None
        if row["objective"] is not None and best["objective"] is not None:
            loss = best["objective"] - row["objective"]
            if for_agent and row is not best:
                loss = _spare_resources(benchmark, row["objective"], time_limit)
        heads = sum(kind.mass for kind in problem.types) or 1
        per_head = None if loss is None else loss / heads
        rows.append({"regime": name} | row | {"loss": loss, "loss_per_head": per_head})
    measure = "resources" if for_agent else "objective"
    return _header(problem) | {"loss_in": measure, "regimes": rows}


def _regimes(problem: Problem) -> dict[str, Row]:
    """The overrides that hide nothing, each thing alone if there are several, and all of them.

    A problem that hides nothing is compared with one that hides what is hidden by default.
    """
    hidden = problem.formulation.hidden or Formulation.hidden
    counts = {
        "type": len(problem.types),
        "action": problem.action.size,
        "output": problem.output.size,
    }
    things = [thing for thing, count in counts.items() if thing in hidden and count > 1]
    alone = {f"hidden {thing}": [thing] for thing in things if len(things) > 1}
    each: dict[str, list[str]] = {"first best": [], **alone, "lotteries": sorted(hidden)}
    return {
        name: {"formulation.hidden": own, "formulation.lotteries": "all"}
        for name, own in each.items()
    }


def _spare_resources(first_best: Problem, welfare: float, time_limit: float | None) -> float | None:
    """What the first best could give up and still reach this welfare."""
    with np.errstate(all="ignore"):
        program = build_model(first_best, "stated").program
        if not hasattr(program, "turned"):
            return None
        turned, runner = program.turned(welfare), Runner(first_best.solver, Watch(time_limit))
        if isinstance(turned, Program):  # the other kinds drop the equality themselves
            turned = replace(turned, equal=np.zeros(len(turned.rhs), bool))
        solver = solver_of(turned)
        found = solver.solve(turned, solver.automatic(turned), runner).certificate
    if found.status != "optimal" or found.audit is None:
        return None
    return max(found.audit.objective + first_best.formulation.wealth, 0.0)
