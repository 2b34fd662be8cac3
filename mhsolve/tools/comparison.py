"""Methods side by side, and what information and lotteries are worth."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.errors import NotApplicableError, ProblemError, failure, refusal
from mhsolve.planning import build_model, known_method
from mhsolve.solvers import solver_of
from mhsolve.solvers.methods import METHODS
from mhsolve.solvers.runner import Runner
from mhsolve.solving import solve
from mhsolve.spec.loader import reload
from mhsolve.spec.problem import Problem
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
    row: Row = {"method": method, **dict.fromkeys(_COPIED), "seconds": None, "notes": []}
    try:
        result = solve(problem, method, time_limit=time_limit, progress=progress)
    except NotApplicableError as error:
        return row | {"status": "not applicable", "message": error.faults[0].message}
    except ProblemError:
        raise
    except Exception as error:
        return row | {"status": "failed", "message": failure(error)}
    row |= {name: getattr(result, name) for name in _COPIED}
    seconds = result.timings["total"] - result.timings["load"]
    scale = result.objective_scale
    return row | {
        "method": method or result.method,
        "seconds": seconds,
        "notes": result.notes,
        "objective_scale": scale,
    }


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
    """`regimes` has rows for the first best, lotteries, and deterministic contracts.

    Deterministic contracts need continuous choices. Each loss is measured against the first best
    over the same choices, so that the coarseness of a grid is not counted as a loss.
    """
    if problem.model not in ("moral-hazard", "screening") or problem.pay_rule is not None:
        raise refusal(
            "--regimes",
            "it compares moral-hazard and screening problems without a [contract] table. Leave it "
            "out to compare methods.",
        )
    freed = {
        f"{grid.name}.continuous": True
        for grid in problem.choice.grids
        if grid.is_range and not grid.continuous
    }

    def regime(information: str, lotteries: str, more: dict[str, Any]) -> tuple[Problem, Row]:
        settings = {"formulation.information": information, "formulation.lotteries": lotteries}
        variant = reload(problem, settings | more | {"solver.method": "auto"})
        return variant, _attempt(variant, None, time_limit, progress)

    stated = regime("full", "all", {})
    continuous = regime("full", "all", freed) if freed else stated
    rows = []
    for name, row, (benchmark, first_best) in (
        ("first best", stated[1], stated),
        ("lotteries", regime("hidden", "all", {})[1], stated),
        ("deterministic", regime("hidden", "none", freed)[1], continuous),
    ):
        loss = None
        if row["objective"] is not None and first_best["objective"] is not None:
            loss = first_best["objective"] - row["objective"]
            if problem.formulation.objective == "agent" and row is not first_best:
                loss = _spare_resources(benchmark, row["objective"], time_limit)
        heads = sum(kind.mass for kind in problem.types) or 1
        per_head = None if loss is None else loss / heads
        rows.append({"regime": name} | row | {"loss": loss, "loss_per_head": per_head})
    measure = "resources" if problem.formulation.objective == "agent" else "objective"
    return _header(problem) | {"loss_in": measure, "regimes": rows}


def _spare_resources(first_best: Problem, welfare: float, time_limit: float | None) -> float | None:
    """What the first best could give up and still reach this welfare."""
    with np.errstate(all="ignore"):
        program = build_model(first_best, "stated").program
        turned, runner = program.turned(welfare), Runner(first_best.solver, Watch(time_limit))
        if turned.kind == "lottery":  # a screening program drops the equality itself
            turned = replace(turned, equal=np.zeros(len(turned.rhs), bool))
        solver = solver_of(turned)
        found = solver.solve(turned, solver.automatic(turned), runner).certificate
    if found.status != "optimal" or found.audit is None:
        return None
    return max(found.audit.objective + first_best.formulation.wealth, 0.0)
