"""Audit a saved or hand-written contract against a problem."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from mhsolve.certificate.audit import Audit, audit
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import ProblemError, refusal
from mhsolve.models import base, module_of
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem
from mhsolve.spec.result_labels import with_numbers
from mhsolve.spec.text import read_text
from mhsolve.version import FORMAT, __version__

_FAULTS = {
    "mass": "the probabilities do not add up as they must",
    "lottery": "after some output, the conditional probabilities are missing or do not sum to 1",
    "choice": "a choice lies off its grid or outside its range",
    "class": "it uses a lottery that formulation.lotteries forbids",
    "schedule": "pay is not what the terms give",
    "terms": "a term lies outside its bounds",
}


def read_saved(path: str | PathLike[str]) -> dict[str, Any]:
    """A saved result, or a bare list of contract rows."""
    try:
        saved = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        message = f"it is not JSON ({error}). Save a result with --format json."
        raise ProblemError(refusal("", message).faults, str(path)) from None
    saved = saved if isinstance(saved, dict) else {"contract": saved}
    if saved.get("format", FORMAT) not in range(1, FORMAT + 1):
        message = f"this release reads format {FORMAT} and earlier. Upgrade mhsolve."
        raise ProblemError(refusal("format", message).faults, str(path))
    return saved


def verify(problem: Problem, saved: Mapping[str, Any]) -> dict[str, Any]:
    """`faults` says in words what is wrong. It checks feasibility and value, not optimality."""
    saved = with_numbers(problem, saved)
    space, notes = _space(problem, saved)
    with np.errstate(all="ignore"):
        check = _check_policy if problem.model == "repeated" else _check_static
        objective, audits, faults = check(problem, space, saved)
    claimed = saved.get("objective")
    scale = max(report.scales[0] for report in audits)
    if (
        isinstance(claimed, int | float)
        and not abs(claimed - objective) <= problem.solver.tolerance * scale
    ):
        faults.append(f"the contract is worth {objective:.12g}, and not the {claimed:.12g} claimed")
    if faults and (changed := _changes(saved.get("problem"), problem.document)):
        notes.append(
            f"The result was solved with other {', '.join(changed)}. Pass the --set of its run."
        )
    worst = max(report.max_violation for report in audits)
    return {
        "format": FORMAT,
        "version": __version__,
        "valid": not faults,
        "objective": objective if np.isfinite(objective) else None,
        "max_violation": worst if np.isfinite(worst) else None,
        "faults": list(dict.fromkeys(faults)),
        "notes": notes,
    }


def _changes(solved: Any, stated: Mapping[str, Any]) -> list[str]:
    """The tables of the problem that differ from those that a saved result was solved with."""
    if not isinstance(solved, dict):
        return []
    tables = [key for key in {**stated, **solved} if key not in ("title", "solver")]
    return [f"[{key}]" for key in tables if solved.get(key) != stated.get(key)]


def _space(problem: Problem, saved: Mapping[str, Any]) -> tuple[Space, list[str]]:
    """The stated space, with any range that the saved result says it solved as continuous."""
    declared = saved.get("continuous")
    declared = declared if isinstance(declared, list) else []
    grids = problem.choice.grids
    freed = [g.name for g in grids if g.is_range and not g.continuous and g.name in declared]
    if problem.pay_rule is not None:
        return base.choice_space(problem, "ranges"), []
    loose = tuple(replace(grid, continuous=grid.continuous or grid.name in freed) for grid in grids)
    space = base.choice_space(
        replace(problem, choice=replace(problem.choice, grids=loose)), "stated"
    )
    return space, [
        f"{name} is checked against its range, since the result declares it continuous."
        for name in freed
    ]


def _faults(
    report: Audit, solution: Solution, tolerance: float, name: Callable[[Violation], str]
) -> list[str]:
    faults = [_FAULTS.get(v.kind) or name(v) for v in report.violations if v.relative > tolerance]
    if solution.details.get("stray", 0) > tolerance:
        faults.append("a row's probability is not what the technology and its conditional give")
    return faults


def _check_static(
    problem: Problem, space: Space, saved: Mapping[str, Any]
) -> tuple[float, list[Audit], list[str]]:
    model = module_of(problem.model, "model").build(problem, space)
    solution = model.read(saved)
    report = audit(model.program, solution.contracts, solution.masses, solution.terms)
    faults = _faults(report, solution, problem.solver.tolerance, lambda v: model.name(v, solution))
    return report.objective, [report], faults


def _check_policy(
    problem: Problem, space: Space, saved: Mapping[str, Any]
) -> tuple[float, list[Audit], list[str]]:
    from mhsolve.models.repeated.model import Repeated
    from mhsolve.solvers.dynamic.policy import policy_values

    model, form = Repeated(problem, space), problem.formulation
    periods = model.read_policy(saved)
    audits, faults, flows = [], [], []
    for period in periods:
        for i, solution in enumerate(period.solutions):
            state = period.state(i)
            audits.append(audit(state, solution.contracts, solution.masses))
            found = _faults(
                audits[-1],
                solution,
                problem.solver.tolerance,
                partial(model.name_of, state, solution),
            )
            faults += [f"at the promise {period.promises[i]:.10g}, {fault}" for fault in found]
        flows.append(np.array([report.objective for report in audits[-len(period.solutions) :]]))
    opening = np.flatnonzero(np.isclose(periods[0].promises, form.initial_promise or 0, 1e-12, 0))
    if not len(opening):
        faults.append("the policy has no contract for the initial promise")
    if faults:
        return np.nan, audits, faults
    values = policy_values(periods, flows, model.discount, form.periods is None)
    return float(values[0][opening[0]]), audits, faults
