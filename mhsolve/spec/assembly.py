"""A document to a Problem: names first, then parameters, grids, and what is built on them."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.options import SolverOptions
from mhsolve.spec.clubs import read_clubs, read_endowments
from mhsolve.spec.formulation import read_formulation
from mhsolve.spec.grids import declare_variables, read_role
from mhsolve.spec.parameters import declare_parameters, read_parameters
from mhsolve.spec.pay_rule import declare_terms, read_pay_rule
from mhsolve.spec.population import read_types, type_sections
from mhsolve.spec.problem import AgentType, Formula, Formulation, Problem, Role
from mhsolve.spec.reader import TYPE_PARAMETER, Reader, Section, describe, needed
from mhsolve.spec.schema import MODELS, read_model, role_sections
from mhsolve.spec.solver import read_options
from mhsolve.spec.technology import FORMS, check_size, read_technology, technology_form


def assemble(
    document: dict[str, Any], source: str, started: float, warnings: Iterable[str] = ()
) -> Problem:
    """Read plain data, which becomes the problem's own. `started` is a `time.perf_counter()`."""
    reader = Reader(warnings=list(warnings))
    attempt, root = reader.attempt, Section(reader, "", document)

    # A fault in the outline would leave names undeclared, and every formula would then fail too.
    model: Any = read_model(root)
    reader.raise_faults()
    common, types = root.section("parameters"), root.section("types")
    variables = role_sections(root.section("grids"), model)
    of_type = type_sections(types, model)
    own = {name: section.section("parameters") for name, section in of_type.items()}
    contract = root.section("contract").allow(("pay", "terms"))
    terms = contract.section("terms")
    declare_parameters(common, own.values())
    for role, section in variables.items():
        declare_variables(section, role)
    declare_terms(terms)
    _check_roles(root, variables, model)
    reader.raise_faults()

    parameters, type_parameters = read_parameters(common, own)
    roles = {role: attempt(read_role, section, role) for role, section in variables.items()}
    choice, action, input = roles[MODELS[model].roles[0]], roles.get("action"), roles.get("input")
    pairs = Role(action.grids + input.grids) if action and input else None
    utility_names = [
        *(name for role in variables if role != "promise" for name in variables[role].entries),
        *(name for name, kind in reader.kinds.items() if kind == TYPE_PARAMETER),
    ]
    agent = principal = pay_rule = population = clubs = endowments = None
    if model != "clubs":
        utility = root.section("utility").allow(("agent", "principal"))
        agent = attempt(_utility, utility, "agent", utility_names)
        principal = attempt(_utility, utility, "principal", utility_names)
    technology = (
        np.ones((1, 1, 1)) if model == "screening" else attempt(_technology, root, roles, source)
    )
    stated = root.section("formulation")
    formulation = read_formulation(stated, model, action)
    if "types" in MODELS[model].tables:
        objective = _screening_objective(stated) if model == "screening" else None
        population = attempt(read_types, types, of_type, type_parameters, stated, objective)
    if model == "clubs":
        endowments = attempt(
            read_endowments, root.section("endowments"), variables["input"].entries
        )
        clubs = attempt(read_clubs, root.section("clubs"), utility_names, pairs, len(of_type))
    if "contract" in root:
        observed = [*variables["output"].entries, *variables["input"].entries]
        pay_rule = attempt(read_pay_rule, contract.section("pay"), terms, choice, observed)
    if model == "repeated" and not variables["promise"].entries and formulation.periods != 1:
        reader.fail("grids.promise", "missing. Give the grid of promised utility, promise.w = ...")
    solver = read_options(root.section("solver"), SolverOptions)
    title = attempt(_title, root)
    reader.raise_faults()

    return Problem(
        title=needed(title),
        model=model,
        parameters=parameters,
        choice=needed(choice),
        output=roles.get("output") or Role(),
        action=action or Role(),
        input=input or Role(),
        promise=roles.get("promise") or Role(),
        agent=agent,
        principal=principal,
        technology=needed(technology),
        formulation=_with_common_reservation(formulation, population or ()),
        types=population or (),
        endowments=endowments or {},
        clubs=clubs or (),
        pay_rule=pay_rule,
        solver=solver,
        document=root.entries,
        source=source,
        warnings=tuple(reader.warnings),
        load_seconds=time.perf_counter() - started,
    )


def _title(root: Section) -> str:
    title = root.entries.get("title", "")
    if isinstance(title, bool | list | dict):
        raise refusal("title", f"expected text in quotes, but found {describe(title)}.")
    return str(title)


def _check_roles(root: Section, variables: Mapping[str, Section], model: str) -> None:
    for role, section in variables.items():
        count = len(section.entries)
        if not count and not section.broken and role not in ("input", "promise"):
            root.reader.fail(section.place, f"missing. Under [grids] give {role}.NAME = [...].")
        elif count > 1 and role == "promise":
            root.reader.fail(section.place, "give one promise variable, the agent's utility.")
        elif count > 1 and model == "clubs" and role in ("compensation", "output"):
            root.reader.fail(
                section.place,
                f"clubs produce and consume a single good, so give one {role} variable.",
            )


def _utility(section: Section, party: str, names: Collection[str]) -> Formula:
    text = section.require(party, f"Under [utility] give the {party}'s utility as a formula.")
    rule = "a utility may use only parameters and this period's variables"
    return section.reader.formula(text, section.at(party), names, rule)


def _technology(root: Section, roles: Mapping[str, Role | None], source: str) -> Floats:
    section = root.section("technology").allow(FORMS)
    form = technology_form(section)
    action, input, output = (needed(roles[role]) for role in ("action", "input", "output"))
    rows = Role(action.grids + input.grids)
    check_size(rows, output)
    if form == "table" and isinstance(name := section.entries[form], str):
        from mhsolve.spec.csv_table import read_table

        # The numbers go into the document, which must be enough to run the problem again.
        path = os.path.join(os.path.dirname(source), name)
        section.entries = {form: read_table(path, rows, output)}
        root.entries = {**root.entries, "technology": section.entries}
    p = read_technology(section, form, rows, output)
    return p.reshape(action.size, input.size, output.size)


def _screening_objective(stated: Section) -> str | None:
    return stated.reader.attempt(stated.option, "objective", ("principal", "agent"))


def _with_common_reservation(formulation: Formulation, types: Collection[AgentType]) -> Formulation:
    """Screening keeps reservation utilities with the types; show it here too if they agree."""
    levels = {agent.reservation_utility for agent in types}
    return (
        replace(formulation, reservation_utility=levels.pop()) if len(levels) == 1 else formulation
    )
