"""From a problem to a result: choose the method, build the program, solve, audit and describe."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mhsolve.certificate import certifier
from mhsolve.errors import ProblemError, SolverError, about, refusal
from mhsolve.infeasibility import why_infeasible
from mhsolve.models import module_of
from mhsolve.models.base import Model
from mhsolve.planning import Plan, plan
from mhsolve.program.space import Space
from mhsolve.result import Interrupted, Result
from mhsolve.solvers import Outcome, solver_of
from mhsolve.solvers.retry import NOTHING_FOUND
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem
from mhsolve.spec.result_labels import with_labels
from mhsolve.watch import Watch

if TYPE_CHECKING:
    from mhsolve.models.typing import AnyResult


class Solved(NamedTuple):
    problem: Problem
    model: Model
    solution: Any
    result: AnyResult


def solve(
    problem: Problem,
    method: str | None = None,
    *,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> AnyResult:
    """Solve a loaded problem. `method` and `time_limit` override those of its `[solver]` table.

    `progress` is called a few times a second with a line on what is happening. An infeasible
    problem is a result with that status. Bad input raises ProblemError, and Ctrl-C raises
    Interrupted, which carries the best result so far.
    """
    check_request(problem, time_limit)
    watch = Watch(time_limit or problem.solver.time_limit, progress)
    return solve_watched(problem, method, watch).result


def solve_watched(problem: Problem, method: str | None, watch: Watch) -> Solved:
    runner = Runner(problem.solver, watch)
    # Overflow and 0/0 are expected on the way. Whatever they spoil, the audit rejects.
    with (
        about(problem.source),
        watch.in_force(),
        watch.catching_interrupt(),
        np.errstate(all="ignore"),
    ):
        chosen = plan(problem, method)
        model = chosen.model(problem)
        space, program, built = model.space, model.program, perf_counter()
        outcome = solver_of(program).solve(program, chosen.method_for(model), runner)
        fields = _described(problem, chosen, model, outcome, runner)

    finished, audit = perf_counter(), runner.audit_seconds
    fields["notes"] = [*chosen.notes, *fields.get("notes", [])]
    fields["warnings"] = [*problem.warnings, *fields.get("warnings", [])]
    fields["warnings"] += _range_warnings(space, fields.get("contract", []))
    fields.setdefault("continuous", [*space.free_names, *chosen.continuous_actions(problem)])
    roles = {"choice": problem.choice, "output": problem.output, "action": problem.action}
    roles |= {"input": problem.input, "promise": problem.promise}
    if problem.state.grids:
        roles["state"] = problem.state
    result = module_of(problem.model, "result").RESULT.of(
        _first_best=_first_best,
        title=problem.title,
        model=problem.model,
        roles={name: list(role.names) for name, role in roles.items()},
        problem=problem.to_dict(),
        timings={
            "load": problem.load_seconds,
            "build": built - watch.started,
            "solve": finished - built - audit,
            "audit": audit,
            "total": problem.load_seconds + finished - watch.started,
        },
        **with_labels(problem, fields),
    )
    if watch.interrupted:
        raise Interrupted(result)
    return Solved(problem, model, outcome.solution, result)


def _first_best(result: Result) -> Result | None:
    from mhsolve.tools.first_best import for_figure

    return for_figure(result, solve)


def check_request(problem: Problem, time_limit: float | None) -> None:
    if not isinstance(problem, Problem):
        raise TypeError("expected a Problem. Make one with mhsolve.load(path or dict).")
    if time_limit is not None and not time_limit > 0:
        raise refusal("time limit", f"{time_limit} is not positive. Give it in seconds.")


def _described(
    problem: Problem, chosen: Plan, model: Model, outcome: Outcome[Any], runner: Runner
) -> dict[str, Any]:
    program = model.program
    solution, certificate = outcome.solution, outcome.certificate
    if certificate.refusal is not None:
        raise ProblemError([certificate.refusal])
    if certificate.status == "failed":
        raise SolverError(NOTHING_FOUND)
    fields = verdict_fields(outcome) | {"size": program.size} | solution.details
    if "bound" in fields or certificate.status == "infeasible":
        fields["certificate"] = certifier(program).saved(program, solution)
    if certificate.audit is not None:
        described = model.describe(solution, certificate.audit)
        for key in ("notes", "warnings"):
            described[key] = fields.get(key, []) + described.get(key, [])
        fields |= described
    elif certificate.status == "infeasible":
        try:
            fields["message"] = why_infeasible(problem, chosen, model, solution, runner)
        except SolverError:  # the proof stands, even if the search for its reason fails
            fields["message"] = (
                "No contract satisfies the constraints. Relax one, or widen the ranges."
            )
    return fields


def verdict_fields(outcome: Outcome[Any]) -> dict[str, Any]:
    """The result's fields that come from the certificate."""
    solution, certificate = outcome.solution, outcome.certificate
    fields: dict[str, Any] = {
        "method": outcome.method,
        "status": certificate.status,
        "iterations": solution.iterations,
        "notes": list(solution.notes),
    }
    if certificate.status == "stopped" and solution.gave_up:
        fields["message"] = (
            "None found: the search met no feasible contract of this kind, but it is not proved "
            "that there is none. Loosen the bounds, or raise solver.hybrid.starts."
        )
    elif certificate.status == "stopped":
        found = "the gap closed" if certificate.audit else "any contract was found"
        fields["message"] = f"Stopped before {found}."
    if certificate.remark:
        fields["message"] = f"{fields.get('message', '')} {certificate.remark}".strip()
    if math.isfinite(certificate.bound) and not certificate.contradicted:
        fields["bound"] = certificate.bound
        fields["bound_kind"] = "proved" if certificate.proved else "numerical"
    if not certificate.proved:
        fields["notes"].append(
            "The bound is numerical: it relies on a search of each range to have found every peak."
        )
    if (audit := certificate.audit) is not None:
        fields |= {"objective": audit.objective, "max_violation": audit.max_violation}
        fields["objective_scale"] = audit.scale
        if "bound" in fields:
            fields["gap"] = certificate.gap
    return fields


def _range_warnings(space: Space, rows: list[dict[str, Any]]) -> list[str]:
    warnings = []
    for name, axis in zip(space.names, space.given):
        # A floor at or above zero is limited liability. One below it usually stands for no floor.
        ends = [("top", axis[-1], "raise", 1e-6)] + [("bottom", axis[0], "lower", 0)] * int(
            axis[0] < 0
        )
        for side, end, remedy, least in ends if len(axis) > 3 else ():
            if sum(row["probability"] for row in rows if row["at"][name] == end) > least:
                warnings.append(
                    f"{name} reaches the {side} of its range, {end:.10g}. Unless that is a real "
                    f"limit, {remedy} it: the answer may change."
                )
    return warnings
