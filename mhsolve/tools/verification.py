"""Check a saved result, or a hand-written contract, against a problem."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from mhsolve.certificate import certifier
from mhsolve.certificate.verdict import Audited, Certificate
from mhsolve.errors import ProblemError, refusal
from mhsolve.formula.separation import summands
from mhsolve.models import base, module_of
from mhsolve.program.space import Space
from mhsolve.result import strict
from mhsolve.spec.problem import Problem
from mhsolve.spec.result_labels import with_numbers
from mhsolve.spec.text import read_text
from mhsolve.tolerances import SAME_FIGURE, SAME_SCALE, ZERO_FIGURE
from mhsolve.tools.claims import (
    Comparison,
    bears_out,
    false_descriptions,
    false_objective,
    false_verdicts,
    figure,
)
from mhsolve.version import FORMAT, __version__

# The fields that are checked apart from the rest, or that tell of the run and not of the contract.
_BOOKKEEPING = {"objective", "certificate", "continuous"}
_BOOKKEEPING |= {"format", "version", "title", "method", "message", "notes", "warnings", "problem"}
_BOOKKEEPING |= {"roles", "size", "timings", "iterations", "stages", "trace"}
_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_SEARCHED = (
    "Multipliers bound the contracts with lotteries too. A tighter bound on those without comes "
    "from a search, and only solving again can check it."
)
_FAULTS = {
    "value": "the objective is undefined at this contract",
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
    return saved if isinstance(saved, dict) else {"contract": saved}


def verify(problem: Problem, saved: Mapping[str, Any], exact: bool = False) -> dict[str, Any]:
    """Check every claim of a result, and solve nothing.

    `faults` says what is false, and makes it invalid. A bound that is merely not borne out by the
    certificate leaves it valid, but not `optimal`.
    """
    if saved.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise refusal("format", f"this release reads format {FORMAT} and earlier. Upgrade mhsolve.")
    saved = with_numbers(problem, saved)
    space, notes = _space(problem, saved)
    tolerance = problem.solver.tolerance
    with np.errstate(all="ignore"):
        model = module_of(problem.model, "model").build(problem, space)
        if saved.get("status") == "infeasible" and not saved.get("contract"):
            raise _no_contract(model, saved.get("certificate"), tolerance, exact)
        bare = model.read(saved)
        solution, in_doubles, damage = _certified(model, bare, saved, tolerance)
        found, faults = in_doubles, _faults(model, solution, in_doubles.audit, tolerance)
        if exact and not faults:
            found = _confirmed(model, solution, in_doubles, tolerance)
            faults = _faults(model, solution, found.audit, tolerance)
        sound, certified = not faults, saved.get("certificate") is not None
        optimal = sound and found.status == "optimal" if certified else None
        borne_out = certified and bears_out(saved, found, tolerance)
        faults += false_objective(saved, found, tolerance)
        unchecked = []
        if sound:
            faults += false_verdicts(saved, found, _own_tolerance(saved, tolerance))
            faults += false_descriptions(saved, problem, space)
            true = _true_fields(problem, model, solution if borne_out else None, bare, in_doubles)
            comparison = Comparison(true, _sizes(problem, saved))
            faults += comparison.faults(saved)
            unchecked = _unchecked(saved, true, found, borne_out) + comparison.unchecked

    notes += damage
    bound = figure(saved.get("bound"))
    if sound and certified and bound is not None and not borne_out and not damage:
        notes.append(f"Its certificate does not bear out the bound of {bound:.12g} that it claims.")
        if base.forbids_random_choice(problem, space) and not space.free_names:
            notes.append(_SEARCHED)
    if optimal and not found.proved:
        notes.append("The bound is numerical: it relies on samples of the action.")
    if found.remark:
        notes.append(found.remark)
    if changed := _changes(saved.get("problem"), problem.document):
        remedy = " Pass the --set of its run." if faults or optimal is False else ""
        notes.append(f"The result was solved with other {', '.join(changed)}.{remedy}")
    if unchecked:
        notes.append(f"Not checked: {', '.join(unchecked)}.")
    bounded = certified and math.isfinite(found.bound)
    report = {
        "format": FORMAT,
        "version": __version__,
        "valid": not faults,
        "objective": found.audit.objective,
        "objective_scale": found.audit.scale,
        "max_violation": found.audit.max_violation,
        "bound": found.bound if bounded else None,
        "gap": found.gap if bounded else None,
        "optimal": optimal,
        "exact": found is not in_doubles,
        "faults": list(dict.fromkeys(faults)),
        "unchecked": unchecked,
        "notes": notes,
    }
    return dict(strict(report))


def _confirmed(model: base.Model, solution: Any, found: Certificate[Any], tolerance: float) -> Any:
    from mhsolve.certificate.exact import confirmed

    return confirmed(model.program, solution, found, tolerance)


def _unchecked(
    saved: Mapping[str, Any], true: Mapping[str, Any], found: Certificate[Any], borne_out: bool
) -> list[str]:
    """The fields that nothing here confirms or refutes."""
    checked = {*true, *_BOOKKEEPING}
    if borne_out:
        checked |= {"status", "bound", "gap"}
        if found.proved or saved.get("bound_kind") != "proved":
            checked.add("bound_kind")
        certificate = saved["certificate"]
        shadow = certificate.get("shadow") or {}
        if any(certificate.get(key) != entry for key, entry in shadow.items()):
            checked.discard("multipliers")  # they are the saved ones, but the bound uses others
    assert found.audit is not None
    if math.isclose(
        figure(saved.get("objective_scale")) or 0, found.audit.scale, rel_tol=SAME_SCALE
    ):
        checked.add("objective_scale")  # otherwise it may be another release's way to measure it
    return [str(key) for key, value in saved.items() if key not in checked and value is not None]


def _certified(
    model: base.Model, solution: Any, saved: Mapping[str, Any], tolerance: float
) -> tuple[Any, Any, list[str]]:
    """The solution with its saved multipliers, its verdict, and a note if they are unreadable."""
    program, judge, damage = model.program, certifier(model.program), []
    if (data := saved.get("certificate")) is not None:
        try:
            if not isinstance(data, Mapping):
                raise TypeError("it is not a table")
            priced = judge.restored(program, solution, data)
            return priced, judge.certify(program, priced, tolerance), []
        except _DAMAGE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            damage = [
                f"Its certificate is damaged, or belongs to another problem: {cause}. Solve again "
                "for a new one."
            ]
    return solution, judge.certify(program, solution, tolerance), damage


def _no_contract(model: base.Model, data: Any, tolerance: float, exact: bool) -> ProblemError:
    judge = certifier(model.program)
    try:
        proof = judge.restored(model.program, None, data)
        found = judge.certify(model.program, proof, tolerance)
    except _DAMAGE:
        found = None
    if exact and found is not None and found.status == "infeasible":
        found = _confirmed(model, proof, found, tolerance)
    shown = found is not None and found.status == "infeasible"
    proved = "its certificate proves" if shown else "it claims, with no proof for this problem,"
    return refusal("contract", f"there is none to audit: {proved} that none is feasible.")


def _true_fields(
    problem: Problem, model: base.Model, priced: Any, bare: Any, found: Certificate[Any]
) -> dict[str, Any]:
    """The result's fields as they should be. Those that rest on prices need a `priced` solution."""
    fields, dropped = None, ["notes", "warnings"]
    with suppress(*_DAMAGE):  # the bound does not vouch for shadow prices
        fields = None if priced is None else model.describe(priced, found.audit)
    if fields is None:
        fields = model.describe(bare, found.audit)
        dropped += ["multipliers", "loss", *getattr(model, "priced_fields", ())]
    assert found.audit is not None
    fields |= {"model": problem.model, "max_violation": found.audit.max_violation}
    for path in dropped:
        _drop(fields, path.split("."))
    return dict(strict(fields))


def _drop(fields: Any, path: list[str]) -> None:
    """Remove an entry, where `*` stands for every row of a list or entry of a table."""
    if path[0] == "*":
        for entry in fields.values() if isinstance(fields, dict) else fields:
            _drop(entry, path[1:])
    elif len(path) == 1:
        fields.pop(path[0], None)
    elif path[0] in fields:
        _drop(fields[path[0]], path[1:])


def _sizes(problem: Problem, saved: Mapping[str, Any]) -> dict[str, float]:
    """The size of the terms behind the figures that are in the agent's units, or are chances."""
    sizes = dict.fromkeys(("probability", "conditional"), SAME_FIGURE / ZERO_FIGURE)
    rows, agent = saved.get("contract"), problem.agent
    if agent is None or not isinstance(rows, list):
        return sizes
    try:
        values = {
            name: np.array([row["at"][name] for row in rows], float) for name in rows[0]["at"]
        }
        if problem.types:
            values |= {name: x[:, None] for name, x in base.type_parameters(problem).items()}
        size = sum(float(np.nanmax(abs(term(values)))) for term in summands(agent.expr))
    except _DAMAGE:  # the comparison will name what is wrong with these rows
        return sizes
    utilities = ("agent_utility", "utility", "utility_by_action")
    return sizes | dict.fromkeys(utilities, size) if 0 < size < math.inf else sizes


def _own_tolerance(saved: Mapping[str, Any], tolerance: float) -> float:
    """The tolerance to which the result says that it was solved, if that is looser."""
    entry: Any = saved
    for key in ("problem", "solver", "tolerance"):
        entry = entry.get(key) if isinstance(entry, Mapping) else None
    return max(tolerance, figure(entry) or 0.0)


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
    notes = [
        f"{name} is checked against its range, since the result declares it continuous."
        for name in freed
    ]
    if isinstance(saved.get("continuous"), list):
        notes += [
            f"{grid.name} was solved on its grid points only, but is checked as the range stated."
            for grid in (*grids, *problem.action.grids)
            if grid.continuous and grid.name not in declared
        ]
    return space, notes


def _faults(model: base.Model, solution: Any, report: Audited, tolerance: float) -> list[str]:
    missed = [v for v in report.violations if v.relative > tolerance]
    faults = [_FAULTS.get(v.kind) or model.name(v, solution) for v in missed]
    if solution.details.get("stray", 0) > tolerance:
        faults.append("a row's probability is not what the technology and its conditional give")
    return faults
