"""Solve the repeated model, certify the policy, and describe it.

The certificate holds for any guess s. If no state's dual bound exceeds s by more than ε, then the
true value is at most s + ε/(1 − β). The value of the audited policy bounds it from below.
"""

from __future__ import annotations

from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import SolverError
from mhsolve.models import base
from mhsolve.models.repeated.model import Period, Repeated
from mhsolve.planning import Plan
from mhsolve.program.program import Program
from mhsolve.program.space import Space
from mhsolve.solvers import Outcome
from mhsolve.solvers.dynamic.history import distributions
from mhsolve.solvers.dynamic.policy import policy_values, transition
from mhsolve.solvers.dynamic.recursion import Recursion, UnkeepableError
from mhsolve.solvers.runner import Runner
from mhsolve.spec.problem import Problem
from mhsolve.watch import Stopped

_SMALL_LP = 2_000_000  # nonzeros, where one LP serves every promise by warm starts


def solve_repeated(
    problem: Problem, space: Space, chosen: Plan, runner: Runner
) -> tuple[dict[str, Any], float]:
    """The result's fields, and the time at which building ended."""
    model = Repeated(problem, space)
    step = model.first_guess()
    recursion = Recursion(
        model, automatic(step) if chosen.method == "auto" else chosen.method, runner
    )
    built, stopped = perf_counter(), False
    size = {"blocks": step.blocks, "variables": step.variables}
    fields: dict[str, Any] = {"method": recursion.method, "size": size}
    try:
        recursion.run()
    except UnkeepableError as reason:
        return fields | {"status": "infeasible", "message": str(reason)}, built
    except Stopped:
        stopped = True
        fields |= {"status": "stopped", "message": "Stopped before any whole policy was found."}
    if recursion.periods:
        outcomes = [_certified(recursion, period, stopped) for period in recursion.periods]
        fields |= _described(recursion, outcomes, stopped)
    return fields | {"iterations": recursion.steps}, built


def automatic(step: Program) -> str:
    traced = step.families[0].hull is not None and not step.steep
    return "dw" if step.continuous or traced or step.nonzeros > _SMALL_LP else "lp"


def _certified(recursion: Recursion, period: Period, stopped: bool) -> list[Outcome]:
    """Each state's certificate. A state that falls short is solved afresh by itself."""
    runner, outcomes = recursion.runner, []
    for i, solution in enumerate(period.solutions):
        outcome = runner.certify(recursion.method, period.state(i), solution)
        if outcome.certificate.status != "optimal" and not stopped:
            with suppress(SolverError):
                again = runner.run(recursion.method, period.state(i))
                outcome = again if again.certificate.status == "optimal" else outcome
        period.solutions[i] = outcome.solution
        outcomes.append(outcome)
    return outcomes


def _error_bounds(recursion: Recursion, bounds: list[Floats]) -> tuple[list[Floats], float]:
    """Upper bounds on the true value at each period's promises, and the largest residual."""
    periods, discount = recursion.periods, recursion.model.discount
    later = periods if recursion.horizon is None else periods[1:]
    residuals = [
        float((bound[after.promises.searchsorted(period.following)] - period.continuation).max())
        for period, after, bound in zip(periods, later, bounds[len(periods) - len(later) :])
    ]
    if recursion.horizon is None:
        return [bounds[0] + discount * residuals[0] / (1 - discount)], residuals[0]
    excess = [0.0]
    for residual in residuals[::-1]:
        excess.insert(0, discount * (residual + excess[0]))
    return [bound + more for bound, more in zip(bounds, excess)], max(residuals, default=0.0)


def _described(
    recursion: Recursion, outcomes: list[list[Outcome]], stopped: bool
) -> dict[str, Any]:
    model, periods, forever = recursion.model, recursion.periods, recursion.horizon is None
    problem, tolerance = model.problem, recursion.runner.options.tolerance
    audits = [[audit for o in some if (audit := o.certificate.audit)] for some in outcomes]
    flows = [
        np.array([a.objective for a in some]) - model.discount * transition(p) @ p.continuation
        for p, some in zip(periods, audits)
    ]
    values = policy_values(periods, flows, model.discount, forever)
    bounds = [np.array([o.certificate.bound for o in some]) for some in outcomes]
    upper, residual = _error_bounds(recursion, bounds)
    error = max(float(abs(high - low).max()) for high, low in zip(upper, values))
    every = [audit for some in audits for audit in some]
    scale = max(audit.scales[0] for audit in every)
    status = "feasible" if all(audit.passes(tolerance) for audit in every) else "approximate"
    if status == "feasible" and error <= tolerance * scale:
        status = "optimal"

    policies, states = [], []
    for t, (period, worth) in enumerate(zip(periods, values), 1):
        rows = [model.rows(period.program, s, t == recursion.horizon) for s in period.solutions]
        policies.append((period.promises, rows))
        states += [
            {"period": None if forever else t, "promise": w, "value": s, "contract": contract}
            | {"expected": base.expectations(contract)}
            for w, s, contract in zip(period.promises.tolist(), worth.tolist(), rows)
        ]
    first, i = periods[0], int(periods[0].promises.searchsorted(recursion.start))
    groups = {"pay": problem.choice.names, "action": problem.action.names}
    path = policies * problem.formulation.history if forever else policies
    return {
        "status": "stopped" if stopped and status != "optimal" else status,
        "message": "Stopped before the gap closed." * (stopped and status != "optimal"),
        "objective": float(values[0][i]),
        "bound": float(upper[0][i]) if np.isfinite(upper[0][i]) else None,
        "gap": max(float(upper[0][i] - values[0][i]), 0.0) if np.isfinite(upper[0][i]) else None,
        "objective_scale": float(scale),
        "bound_kind": "proved" if model.pay.proved else "numerical",
        "max_violation": max(audit.max_violation for audit in every),
        "contract": states[i]["contract"],
        "expected": states[i]["expected"],
        "agent_utility": float(audits[0][i].rows[1]),
        "principal_utility": float(values[0][i]),
        "multipliers": model.multipliers(first.state(i), first.solutions[i], audits[0][i]),
        "bellman_residual": max(residual, 0.0),
        "value_error": error,
        "break_even_promise": None if stopped else _break_even(recursion),
        "policy": states,
        "distributions": distributions(path, recursion.start, model.name, dict(groups)),
        "notes": _dropped(recursion),
    }


def _break_even(recursion: Recursion) -> float | None:
    outcome = recursion.runner.run("dw", recursion.periods[0].program.turned(0.0))
    audit = outcome.certificate.audit
    return audit.objective if audit and outcome.certificate.status == "optimal" else None


def _dropped(recursion: Recursion) -> list[str]:
    grid, kept = recursion.model.grid, recursion.periods[0].following
    if recursion.horizon is None and len(kept) < len(grid):
        return [
            f"{len(grid) - len(kept)} of the {len(grid)} promises cannot be kept, and were "
            f"dropped. Those from {kept[0]:.10g} to {kept[-1]:.10g} remain."
        ]
    short = [t for t, p in enumerate(recursion.periods, 1) if not np.isin(grid, p.promises).all()]
    if recursion.horizon is not None and short:
        return [
            f"In {len(short)} of the {recursion.horizon} periods some promises cannot be kept, and "
            "were dropped. The policy lists those that remain."
        ]
    return []
