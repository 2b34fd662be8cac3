"""Screening (Shen et al., section 3.2). A block is a type, and its one cell chooses a bundle.

Accounts: mass, the principal's utility, then what each type would make of this block's bundle.
Coupling rows: resources or each type's participation, then truth-telling for each pair of types.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import did_you_mean, refusal
from mhsolve.formula.calculus import derivative
from mhsolve.models import base
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.program import Program, Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

PRINCIPAL, FIRST_TYPE = 1, 2


class Screening:
    def __init__(self, problem: Problem, space: Space) -> None:
        assert problem.agent is not None and problem.principal is not None
        self.problem, self.space = problem, space
        self.formulas = problem.principal, problem.agent
        form, count = problem.formulation, len(problem.types)
        self.for_principal = form.objective == "principal"
        self.mass = np.array([kind.mass for kind in problem.types])
        self.weight = np.array([kind.weight for kind in problem.types])
        levels = [kind.reservation_utility for kind in problem.types]
        rhs = np.array([0.0, *levels] if self.for_principal else [0.0, -form.wealth])
        self.first_lie = len(rhs)
        # Each lie, as (the true type, the type that it claims to be).
        self.lies = np.argwhere(~np.eye(count, dtype=bool) & (form.information == "hidden"))

        own = base.type_parameters(problem)
        payoffs = [
            Payoff(formula.expr, base.along(own, axis), space, formula.place)
            for formula, axis in zip(self.formulas, (1, 3))
        ]
        p, types = np.ones((1, count, 1)), np.arange(count)
        part = Part(p, payoffs, range(PRINCIPAL, FIRST_TYPE + count), motivates=False)
        rows, coefficients = map(np.array, zip(*map(self._ledger, range(count))))
        family = Family(p, (part,), 0 * types, types, False, rows, coefficients, pool=types)
        equal = np.zeros(len(rhs) + len(self.lies), bool)
        equal[1 : len(rhs)] = form.binding
        rhs = np.append(rhs, np.zeros(len(self.lies)))
        sure = base.forbids_random_choice(problem, space)
        self.program = Program((family,), rhs, equal, np.ones(count), sure_choice=sure)

    def _ledger(self, t: int) -> tuple[Any, Floats]:
        """The rows that type t's bundle enters, and its coefficients in them."""
        lies = np.flatnonzero((self.lies == t).any(1))
        rows = np.concatenate([[0, 1 + t * self.for_principal], self.first_lie + lies])
        coefficients = np.zeros((len(rows), FIRST_TYPE + len(self.mass)))
        if self.for_principal:
            coefficients[0, PRINCIPAL], coefficients[1, FIRST_TYPE + t] = self.mass[t], 1
        else:
            coefficients[0, FIRST_TYPE + t] = self.mass[t] * self.weight[t]
            coefficients[1, PRINCIPAL] = self.mass[t]
        liar = self.lies[lies, 0]
        coefficients[2 + np.arange(len(lies)), FIRST_TYPE + liar] = np.where(liar == t, 1, -1)
        return rows, coefficients

    def describe(self, solution: Solution, audit: Audit) -> dict[str, Any]:
        names = [kind.name for kind in self.problem.types]
        rows, types = [], {}
        for contract, own in zip(solution.contracts, audit.statements):
            t = contract.block
            bundles = [dict(zip(self.space.names, x)) for x in contract.x.tolist()]
            drawn = [
                {"type": names[t], "at": at, "probability": share}
                for at, share in zip(bundles, contract.share.tolist())
            ]
            rows += drawn
            types[names[t]] = {
                "mass": float(self.mass[t]),
                "utility": float(own.totals[FIRST_TYPE + t]),
                "payment": float(own.totals[PRINCIPAL]),
                "expected": base.expectations(drawn),
                "wedges": [self._wedge(t, at) for at in bundles],
            }
        prices = base.reported_prices(self.program, solution)
        binding = [
            {
                "type": names[self.lies[i, 0]],
                "claims": names[self.lies[i, 1]],
                "multiplier": float(prices[self.first_lie + i]),
                "slack": float(audit.rows[self.first_lie + i]),
            }
            for i in np.flatnonzero(prices[self.first_lie :] > 0)
        ]
        multipliers: dict[str, Any] = {"resources": float(prices[1])}
        if self.for_principal:
            multipliers = {"participation": dict(zip(names, prices[1 : self.first_lie].tolist()))}
        mass = dict(zip(names, self.mass.tolist()))
        utilities, payments = ([types[n][key] for n in names] for key in ("utility", "payment"))
        return {
            "contract": rows,
            "agent_utility": float(self.mass * self.weight @ utilities),
            "principal_utility": float(self.mass @ payments),
            "multipliers": multipliers | {"incentives": binding},
            "expected": base.expectations(rows, [mass[row["type"]] for row in rows]),
            "types": types,
        }

    def _wedge(self, t: int, at: dict[str, float]) -> float | None:
        """The implied marginal tax on the second good: 1 − the agent's MRS / the principal's."""
        if len(at) != 2:
            return None
        point = at | self.problem.types[t].parameters
        slopes = np.array([[derivative(f.expr, name)(point) for name in at] for f in self.formulas])
        wedge = 1 - (slopes[1, 1] / slopes[1, 0]) / (slopes[0, 1] / slopes[0, 0])
        return float(wedge) if np.isfinite(wedge) else None

    def _row_name(self, row: int) -> str:
        types = self.problem.types
        if row >= self.first_lie:
            true, claimed = self.lies[row - self.first_lie]
            return f"keeping {types[true].name} from claiming to be {types[claimed].name}"
        if self.for_principal:
            return f"the reservation_utility of {types[row - 1].name}"
        return "the resource constraint"

    def explain(self, proof: Solution, solver: base.Solver) -> str:
        assert proof.multipliers is not None
        weight = abs(proof.multipliers.prices) * self.program.row_units
        rows = [r for r in np.argsort(-weight)[:6].tolist() if weight[r] > 1e-9 * weight.max()]
        together = " together with ".join(self._row_name(row) for row in sorted(rows))
        remedy = "Lower reservation_utility" if self.for_principal else "Raise wealth"
        unbind = ", set binding = false" * self.problem.formulation.binding
        return (
            f"No allocation meets {together}. {remedy}{unbind}, or widen the allocation's ranges."
        )

    def read(self, saved: Mapping[str, Any]) -> Solution:
        names = [kind.name for kind in self.problem.types]
        atoms = defaultdict(list)
        for i, row in enumerate(base.rows_of(saved)):
            place, name = f"contract row {i + 1}", row.get("type")
            if name not in names:
                raise refusal(place, f"unknown type {name!r}. {did_you_mean(str(name), names)}")
            choice = base.saved_choice(self.space, row.get("at"), place)
            atoms[names.index(name)].append((0, choice, base.number(row, "probability", place)))
        contracts = [base.saved_contract(self.program.block(t), atoms[t]) for t in sorted(atoms)]
        return Solution(contracts, np.ones(len(contracts)), None)

    def name(self, violation: Violation, solution: Solution) -> str:
        (row,) = violation.where
        if row < self.first_lie:
            return f"{self._row_name(row)} is missed by {violation.amount:.3g}"
        true, claimed = (self.problem.types[t].name for t in self.lies[row - self.first_lie])
        return f"type {true} gains {violation.amount:.3g} by claiming to be {claimed}"


def build(problem: Problem, space: Space) -> base.Model:
    return Screening(problem, space)


def obstacle(problem: Problem, method: str) -> str | None:
    return None
