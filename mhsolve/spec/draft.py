"""A problem whose names, parameters and grids are read. A model's `keys.read` does the rest."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import Any

from mhsolve.spec.grids import declare_variables, read_role
from mhsolve.spec.parameters import declare_parameters, read_parameters
from mhsolve.spec.pay_rule import declare_terms
from mhsolve.spec.population import Population
from mhsolve.spec.problem import ROLE_FIELDS, AgentType, Constraint, Formula, Role
from mhsolve.spec.reader import TYPE_PARAMETER, Section, needed, reported
from mhsolve.spec.reuse import Earlier
from mhsolve.spec.rows import Rows
from mhsolve.spec.schema import allow_for_model, check_roles, keys_of, read_model, role_sections
from mhsolve.spec.technology import FORMS, read_technology

_NO_ROLE = Role()


class Draft:
    """Whatever cannot be read comes out as None, and leaves its fault with the reader."""

    def __init__(self, root: Section, source: str, earlier: Earlier | None) -> None:
        self.earlier = earlier
        self.root, self.folder = root, os.path.dirname(source)
        self.reader, self.attempt = root.reader, root.reader.attempt
        self.model = read_model(root)
        self.keys = keys = keys_of(self.model)
        self.variables = role_sections(root.section("grids"), self.model)
        self.formulation = root.section("formulation")
        self.population = Population(root, self.variables.get("type"), keys.type_keys, self.folder)

        common, own = root.section("parameters"), self.population.own_parameters
        self._declare_names(common, own.values())
        self.parameters, self.by_type = read_parameters(common, own, self.population.columns)
        self.roles = {
            role: self.attempt(self._role, role)
            for role, section in self.variables.items()
            if section.entries or section.broken
        }
        self.choice = self.role(keys.roles[0])
        allow_for_model(self.formulation, self.model, lambda keys: keys.formulation)

    def _declare_names(self, common: Section, own: Collection[Section]) -> None:
        earlier = len(self.reader.faults)
        declare_parameters(common, own)
        self.population.declare_columns()
        for role, section in self.variables.items():
            declare_variables(section, role)
        if "contract" in self.root:
            declare_terms(self.root.section("contract").section("terms"))
        check_roles(self.variables, self.keys)
        if len(self.reader.faults) > earlier:
            raise reported()  # with names missing or ambiguous, no formula can be judged

    def _role(self, name: str) -> Role:
        section, choice, earlier = self.variables[name], self.keys.roles[0], self.earlier
        if earlier and earlier.holds(section.entries):
            role: Role = getattr(earlier.problem, ROLE_FIELDS.get(name, "choice"))
            self.reader.warnings += earlier.warnings(f"{section.place}.")
        else:
            role = read_role(section, name, name == choice, (choice, *self.keys.continuous))
        for grid in role.grids:
            # Some methods go between the points of any range of choices.
            if not (grid.continuous or (name == choice and grid.is_range)):
                self.reader.grids[grid.name] = grid
        return role

    def _unchanged(self, entry: Any, *roles: str) -> Earlier | None:
        """The earlier problem, if this entry and the grids of these roles are as they were."""
        grids = [self.variables[role].entries for role in roles if role in self.roles]
        return self.earlier if self.earlier and self.earlier.holds([entry, *grids]) else None

    def role(self, name: str) -> Role | None:
        return self.roles.get(name, _NO_ROLE)

    def names(self, *roles: str) -> list[str]:
        return [name for role in roles for name in self.variables[role].entries]

    def type_parameters(self) -> list[str]:
        return [name for name, kind in self.reader.kinds.items() if kind == TYPE_PARAMETER]

    def utility_names(self) -> list[str]:
        roles = (role for role in self.variables if role != "promise")
        return self.names(*roles) + self.type_parameters()

    def utilities(self) -> dict[str, Formula | None]:
        section = self.root.section("utility").allow(("agent", "principal"))
        names = self.utility_names()
        rule = "a utility may use only parameters and this period's variables"

        def read(party: str) -> Formula:
            remedy = f"Under [utility] give the {party}'s utility as a formula."
            text = section.require(party, remedy)
            indices = self.roles if self.reader.lists else ()  # a list's entries follow its grid
            if earlier := self._unchanged(text, *indices):
                return needed(getattr(earlier.problem, party))
            return self.reader.formula(text, section.at(party), names, rule)

        return {party: self.attempt(read, party) for party in ("agent", "principal")}

    def types(self, objective: str | None = None) -> tuple[AgentType, ...] | None:
        """Under the principal's objective, each has a reservation utility."""
        traits = self.role("type")
        return self.attempt(self.population.read, traits, self.by_type, self.formulation, objective)

    def technology(self, types: tuple[AgentType, ...] | None = ()) -> dict[str, Any]:
        """The fields of the technology, in which the parameters of these types may appear."""
        return self.attempt(self._technology, types) or {}

    def _technology(self, types: tuple[AgentType, ...] | None) -> dict[str, Any]:
        section = self.root.section("technology").allow(FORMS)
        roles = ("action", "state", "type", "input", "output")
        earlier = self._unchanged(section.entries, *roles)
        if earlier and types in ((), earlier.problem.types):
            self.reader.warnings += earlier.warnings("technology.")
            kept = ("technology", "density", "probabilities", "table")
            return {name: getattr(earlier.problem, name) for name in kept}
        action, state, traits, inputs, output = (needed(self.role(name)) for name in roles)
        cases = Rows.of_types(needed(types), traits) if types != () else Rows.of(state)
        given = section.entries
        fields = read_technology(section, action, cases, inputs, output, self.folder)
        if section.entries is not given:  # a file's numbers, so that the document runs without it
            self.root.entries = {**self.root.entries, "technology": section.entries}
        return fields

    def constraints(
        self, refused: Mapping[str, str] | None = None
    ) -> tuple[Constraint, ...] | None:
        """`refused` says why the model cannot use a kind of constraint."""
        if "constraints" not in self.root:
            return ()
        from mhsolve.spec.constraints import read_constraints

        names = self.names(*self.variables) + self.type_parameters()
        return self.attempt(read_constraints, self.root.section("constraints"), names, refused)
