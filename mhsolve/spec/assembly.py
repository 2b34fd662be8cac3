"""A document to a Problem: names first, then parameters, grids, and what is built on them."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.options import SolverOptions
from mhsolve.spec.clubs import read_clubs, read_endowments
from mhsolve.spec.formulation import OBJECTIVES, read_formulation
from mhsolve.spec.grids import declare_variables, read_role
from mhsolve.spec.parameters import declare_parameters, read_parameters
from mhsolve.spec.pay_rule import declare_terms, read_pay_rule
from mhsolve.spec.population import read_types, type_sections
from mhsolve.spec.problem import AgentType, Formula, Problem, Role
from mhsolve.spec.reader import TYPE_PARAMETER, Reader, Section, describe, needed, reported
from mhsolve.spec.schema import MODELS, check_roles, read_model, role_sections
from mhsolve.spec.solver import read_options
from mhsolve.spec.technology import FORMS, check_size, read_technology, technology_form


def assemble(
    document: dict[str, Any], source: str, started: float, warnings: Iterable[str] = ()
) -> Problem:
    """Read plain data, which becomes the problem's own. `started` is a `time.perf_counter()`."""
    reader = Reader(warnings=list(warnings))
    fields = reader.attempt(lambda: _Assembly(Section(reader, "", document), source).fields())
    reader.raise_faults()
    return Problem(
        **needed(fields),
        source=source,
        files=(source, *reader.files),
        warnings=tuple(reader.warnings),
        load_seconds=time.perf_counter() - started,
    )


class _Assembly:
    """A field that cannot be read comes out as None, and leaves its fault with the reader."""

    def __init__(self, root: Section, source: str) -> None:
        self.root, self.source = root, source
        self.reader, self.attempt = root.reader, root.reader.attempt
        self.model = read_model(root)
        self.variables = role_sections(root.section("grids"), self.model)
        self.types = root.section("types")
        self.each_type = type_sections(self.types, self.model)
        self.contract = root.section("contract").allow(("pay", "terms"))
        self.terms = self.contract.section("terms")
        self.formulation = root.section("formulation")

        common = root.section("parameters")
        own = {name: section.section("parameters") for name, section in self.each_type.items()}
        self.declare_names(common, own.values())
        self.parameters, self.type_parameters = read_parameters(common, own)
        self.roles = {
            role: self.attempt(read_role, section, role) for role, section in self.variables.items()
        }
        self.choice = self.roles[MODELS[self.model].roles[0]]

    def declare_names(self, common: Section, own: Iterable[Section]) -> None:
        earlier = len(self.reader.faults)
        declare_parameters(common, own)
        for role, section in self.variables.items():
            declare_variables(section, role)
        declare_terms(self.terms)
        check_roles(self.variables, self.model)
        if len(self.reader.faults) > earlier:
            raise reported()  # with names missing or ambiguous, no formula can be judged

    def fields(self) -> dict[str, Any]:
        attempt, root = self.attempt, self.root
        fields: dict[str, Any] = {
            "title": attempt(self.title),
            "model": self.model,
            "parameters": self.parameters,
            "choice": self.choice,
            **{r: self.roles.get(r, Role()) for r in ("output", "action", "input", "promise")},
            "agent": attempt(self.utility, "agent"),
            "principal": attempt(self.utility, "principal"),
            "technology": attempt(self.technology),
            "formulation": read_formulation(self.formulation, self.model, self.roles.get("action")),
            "types": attempt(self.population),
            "endowments": {},
            "clubs": (),
            "pay_rule": None,
        }
        levels = {agent.reservation_utility for agent in fields["types"] or ()}
        if len(levels) == 1:  # the types keep their own, but one that they share is shown here too
            fields["formulation"] = replace(fields["formulation"], reservation_utility=levels.pop())
        if self.model == "clubs":
            fields["endowments"] = attempt(
                read_endowments, root.section("endowments"), self.variables["input"]
            )
            fields["clubs"] = attempt(
                read_clubs,
                root.section("clubs"),
                self.utility_names(),
                attempt(self.pairs),
                len(self.each_type),
            )
        if "contract" in root:
            pay, observed = self.contract.section("pay"), self.names("output", "input")
            fields["pay_rule"] = attempt(read_pay_rule, pay, self.terms, self.choice, observed)
        if self.model == "repeated":
            attempt(self.check_promise)
        solver = read_options(root.section("solver"), SolverOptions)
        return fields | {"solver": solver, "document": root.entries}

    def names(self, *roles: str) -> list[str]:
        return [name for role in roles for name in self.variables[role].entries]

    def utility_names(self) -> list[str]:
        by_type = [name for name, kind in self.reader.kinds.items() if kind == TYPE_PARAMETER]
        return self.names(*(role for role in self.variables if role != "promise")) + by_type

    def pairs(self) -> Role:
        """Actions and inputs together, the input changing fastest."""
        return Role(needed(self.roles["action"]).grids + needed(self.roles["input"]).grids)

    def title(self) -> str:
        title = self.root.entries.get("title", "")
        if isinstance(title, bool | list | dict):
            raise refusal("title", f"expected text in quotes, but found {describe(title)}.")
        return str(title)

    def utility(self, party: str) -> Formula | None:
        if self.model == "clubs":
            return None
        section = self.root.section("utility").allow(("agent", "principal"))
        text = section.require(party, f"Under [utility] give the {party}'s utility as a formula.")
        rule = "a utility may use only parameters and this period's variables"
        return self.reader.formula(text, section.at(party), self.utility_names(), rule)

    def technology(self) -> Floats:
        if self.model == "screening":
            return np.ones((1, 1, 1))
        section = self.root.section("technology").allow(FORMS)
        form = technology_form(section)
        pairs, output = self.pairs(), needed(self.roles["output"])
        check_size(pairs, output)
        if form == "table" and isinstance(name := section.entries[form], str):
            from mhsolve.spec.csv_table import read_table

            # The numbers go into the document, which must be enough to run the problem again.
            path = os.path.join(os.path.dirname(self.source), name)
            section.reader.files.append(path)
            section.entries = {form: read_table(path, pairs, output)}
            self.root.entries = {**self.root.entries, "technology": section.entries}
        p = read_technology(section, form, pairs, output)
        return p.reshape(needed(self.roles["action"]).size, -1, output.size)

    def population(self) -> tuple[AgentType, ...]:
        if "types" not in MODELS[self.model].tables:
            return ()
        objective = None
        if self.model == "screening":
            objective = self.attempt(self.formulation.option, "objective", OBJECTIVES)
        return read_types(
            self.types, self.each_type, self.type_parameters, self.formulation, objective
        )

    def check_promise(self) -> None:
        if self.variables["promise"].entries or self.variables["promise"].broken:
            return
        if "periods" not in self.formulation or self.formulation.integer("periods") != 1:
            raise refusal(
                "grids.promise",
                "missing. Give a grid of promised lifetime utility, as in promise.w = "
                "{ min = 10, max = 25, points = 50 }.",
            )
