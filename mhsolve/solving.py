"""From a problem to a result: choose the method, build the program, solve, audit and describe."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.errors import SolverError, about, refusal
from mhsolve.methods.runner import Outcome, Runner
from mhsolve.methods.watch import Watch
from mhsolve.models import model_class
from mhsolve.models.base import choice_space
from mhsolve.planning import Plan, plan
from mhsolve.program.program import Program
from mhsolve.program.space import Space
from mhsolve.result import Interrupted, Result, make_result
from mhsolve.spec.problem import Problem


def solve(
    problem: Problem,
    method: str | None = None,
    *,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Solve a loaded problem. `method` and `time_limit` override those of its `[solver]` table.

    `progress` is called a few times a second with a line on what is happening. An infeasible
    problem is a result with that status. Bad input raises ProblemError, and Ctrl-C raises
    Interrupted, which carries the best result so far.
    """
    check_request(problem, time_limit)
    watch = Watch(time_limit or problem.solver.time_limit, progress)
    runner = Runner(problem.solver, watch)
    # Overflow and 0/0 are expected on the way. Whatever they spoil, the audit rejects.
    with about(problem.source), watch.catching_interrupt(), np.errstate(all="ignore"):
        chosen = plan(problem, method)
        space = choice_space(problem, chosen.choices)
        if problem.model == "repeated":
            from mhsolve.dynamic.answer import solve_repeated

            fields, built = solve_repeated(problem, space, chosen, runner)
        else:
            fields, built = _solve_static(problem, space, chosen, runner)

    finished, audit = perf_counter(), runner.audit_seconds
    fields["notes"] = [*chosen.notes, *fields.get("notes", [])]
    fields["warnings"] = [*problem.warnings, *fields.get("warnings", [])]
    fields["warnings"] += _range_warnings(space, fields.get("contract", []))
    roles = {"choice": problem.choice, "output": problem.output, "action": problem.action}
    roles |= {"input": problem.input, "promise": problem.promise}
    result = make_result(
        title=problem.title,
        model=problem.model,
        continuous=list(space.free_names),
        roles={name: list(role.names) for name, role in roles.items()},
        problem=problem.to_dict(),
        timings={
            "load": problem.load_seconds,
            "build": built - watch.started,
            "solve": finished - built - audit,
            "audit": audit,
            "total": problem.load_seconds + finished - watch.started,
        },
        **fields,
    )
    if watch.interrupted:
        raise Interrupted(result)
    return result


def check_request(problem: Problem, time_limit: float | None) -> None:
    if not isinstance(problem, Problem):
        raise TypeError("expected a Problem. Make one with mhsolve.load(path or dict).")
    if time_limit is not None and not time_limit > 0:
        raise refusal("time limit", f"{time_limit} is not positive. Give it in seconds.")


def _solve_static(
    problem: Problem, space: Space, chosen: Plan, runner: Runner
) -> tuple[dict[str, Any], float]:
    model = model_class(problem.model)(problem, space)
    program, built = chosen.adapted(model.program), perf_counter()
    model.program = program
    outcome = runner.run(chosen.method_for(program), program)
    solution, certificate = outcome.solution, outcome.certificate
    fields = verdict(outcome, program) | solution.details
    if certificate.audit is not None:
        described = model.describe(solution, certificate.audit)
        for key in ("notes", "warnings"):
            described[key] = fields.get(key, []) + described.get(key, [])
        fields |= described
    elif certificate.status == "infeasible":
        assert solution.multipliers is not None
        try:
            reason = model.explain(solution.multipliers, lambda p: runner.run("dw", p).certificate)
        except SolverError:  # the proof stands, even if the search for its reason fails
            reason = "No contract satisfies the constraints. Relax one, or widen the ranges."
        fields["message"] = reason
    return fields, built


def verdict(outcome: Outcome, program: Program) -> dict[str, Any]:
    """The result's fields that come from the certificate."""
    solution, certificate = outcome.solution, outcome.certificate
    fields: dict[str, Any] = {
        "method": outcome.method,
        "status": certificate.status,
        "iterations": solution.iterations,
        "notes": list(solution.notes),
        "size": {"blocks": program.blocks, "variables": program.variables},
    }
    if certificate.status == "stopped" and solution.gave_up:
        fields["message"] = (
            "None found: the search met no feasible contract of this kind, but it is not proved "
            "that there is none. Loosen the bounds, or raise solver.hybrid.starts."
        )
    elif certificate.status == "stopped":
        found = "the gap closed" if solution.contracts else "any contract was found"
        fields["message"] = f"Stopped before {found}."
    if certificate.contradicted:
        fields["message"] = (
            "The problem lies on the edge of what is feasible, where rounding decides the value. "
            "Relax the constraint a little, or widen the ranges."
        )
    elif math.isfinite(certificate.bound):
        fields["bound"] = certificate.bound
        fields["bound_kind"] = "proved" if certificate.proved else "numerical"
    if not certificate.proved:
        fields["notes"].append(
            "The cells are not known to be concave, so the bound is numerical: it relies on a scan "
            "of each range to show every peak."
        )
    if (audit := certificate.audit) is not None:
        fields |= {"objective": audit.objective, "max_violation": audit.max_violation}
        fields["objective_scale"] = float(audit.scales[0])
        if "bound" in fields:
            fields["gap"] = max(certificate.bound - audit.objective, 0.0)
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
