"""Screening (Shen et al., section 3.2): from a problem to its program, and back to economics.

A principal maximises the sum of payments, subject to each type's participation. A planner
maximises weighted utility, subject to resources. Then come the `on_average` rows, in file order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.screening.audit import Audit, expected
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import did_you_mean, refusal
from mhsolve.formula.calculus import derivative
from mhsolve.models import base
from mhsolve.models.screening.domain import check_resolution, checked
from mhsolve.models.screening.result import ScreenedType
from mhsolve.models.screening.wedges import Wedges
from mhsolve.program.region import Requirement
from mhsolve.program.screening.formulas import INDEX
from mhsolve.program.screening.menu import Menu, Prices, Solution
from mhsolve.program.screening.program import Account, Ledger, Screening, Total
from mhsolve.program.screening.stakes import Units
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem
from mhsolve.tolerances import NEGLIGIBLE_PRICE

_MOST_CONFLICTS = 6  # that a message names


class ScreeningModel:
    def __init__(self, problem: Problem, space: Space) -> None:
        assert problem.agent is not None and problem.principal is not None
        self.problem, self.space, form = problem, space, problem.formulation
        self.names = [kind.name for kind in problem.types]
        self.for_principal = form.objective == "principal"
        traits, sides = base.type_parameters(problem), (problem.agent, problem.principal)
        agent, principal = (Account.of(side.place, side.expr, space, traits) for side in sides)
        mass = np.array([kind.mass for kind in problem.types])
        self.welfare = mass * [kind.weight for kind in problem.types]
        totals = [Total(principal, mass)]
        levels = [
            kind.reservation_utility if self.for_principal else None for kind in problem.types
        ]
        if not self.for_principal:
            totals = [
                Total(agent, self.welfare),
                Total(principal, mass, -form.wealth, form.binding),
            ]
        self.averaged: dict[int, str] = {}  # the name of each such row
        always = []
        for each in problem.constraints:
            place, expr = each.formula.place, each.formula.expr
            if each.kind == "always":
                always.append(Requirement(each.name, place, expr))
            else:
                self.averaged[len(totals)] = each.name
                totals.append(Total(Account.of(place, expr, space, traits), mass / mass.sum()))
        program = Screening(
            space,
            traits,
            agent,
            principal,
            mass,
            tuple(totals),
            reservation=np.array([-np.inf if level is None else level for level in levels]),
            binding=form.binding,
            hidden="type" in form.hidden,
            sure=base.forbids_random_choice(problem, space),
            always=tuple(always),
        )
        self.program, self.notes = checked(program)

    def describe(self, solution: Solution, audit: Audit) -> dict[str, Any]:
        program, menu, variables = self.program, solution.menu, self.space.names
        assert menu is not None
        check_resolution(program, menu)
        utility, payment = (expected(program, a, menu) for a in (program.agent, program.principal))
        means, wedges = menu.mean(menu.x.T), Wedges(program, menu)
        amounts = [g.name for g in self.problem.choice.grids if g.is_range]
        numeraire = wedges.numeraire([g.name for g in self.problem.choice.grids if not g.labels])
        taxes = {
            n: _listed(wedges.tax(n, numeraire)) for n in amounts if numeraire and n != numeraire
        }
        in_order, starts = (
            _listed(wedges.in_order()),
            menu.holder.searchsorted(np.arange(program.types + 1)),
        )
        types: dict[str, ScreenedType] = {}
        for t, (kind, mean) in enumerate(zip(self.problem.types, means.T.tolist())):
            atoms = range(starts[t], starts[t + 1])
            types[kind.name] = {
                "mass": kind.mass,
                "parameters": dict(kind.parameters),
                "utility": float(utility[t]),
                "payment": float(payment[t]),
                "expected": dict(zip(variables, mean)),
                "wedges": [in_order[i] for i in atoms],
                "marginal_taxes": [{name: own[i] for name, own in taxes.items()} for i in atoms],
            }
        notes = list(self.notes)
        if (shadow := solution.shadow) is None or (program.sure and not program.continuous):
            shadow = None
            notes.append(
                "The constraints have no shadow prices here, since without lotteries the value "
                "moves in steps on a grid."
                if not program.continuous and program.sure
                else "No shadow prices were found that belong to this menu."
            )
        return {
            "contract": [
                {"type": self.names[t], "at": dict(zip(variables, x)), "probability": share}
                for t, x, share in zip(*(column.tolist() for column in menu))
            ],
            "agent_utility": float(self.welfare @ utility),
            "principal_utility": float(program.mass @ payment),
            "multipliers": self._multipliers(menu, shadow, utility),
            "expected": dict(zip(variables, (means @ program.mass / program.mass.sum()).tolist())),
            "types": types,
            "numeraire": numeraire,
            "notes": notes,
        }

    def _multipliers(self, menu: Menu, shadow: Prices | None, utility: Floats) -> dict[str, Any]:
        program, incentives = self.program, []
        prices = np.full(program.first_lie, np.nan)
        if shadow is not None:
            units = Units.at(program, menu).of(shadow.lies)
            real = abs(shadow.rows) * units > NEGLIGIBLE_PRICE * units[0] / program.types
            shadow = Prices(np.where(real, shadow.rows, 0.0), shadow.lies).pruned()
            prices, (true, claimed) = shadow.rows, shadow.lies.T
            per_util = shadow.of_lies / self._utility_per_index(menu)[true]
            slack = utility[true] - self._after_lies(menu, true, claimed)
            incentives = [
                {"type": self.names[s], "claims": self.names[t], "multiplier": price, "slack": left}
                for s, t, price, left in sorted(
                    zip(*(v.tolist() for v in (true, claimed, per_util, slack)))
                )
            ]
        listed = _listed(prices[: program.first_lie])
        found: dict[str, Any] = {}
        if self.for_principal:
            names = [self.names[t] for t in program.participants]
            found["participation"] = dict(zip(names, listed[len(program.totals) :]))
        else:
            found["resources"] = listed[1]
        if self.averaged:
            found["constraints"] = {name: listed[row] for row, name in self.averaged.items()}
        return found | {"incentives": incentives}

    def _utility_per_index(self, menu: Menu) -> Floats:
        program = self.program
        if program.ordinal is None:
            return np.ones(program.types)
        index = expected(program, program.index, menu)
        return derivative(program.ordinal.outer, INDEX)({**program.traits, INDEX: index})

    def _after_lies(self, menu: Menu, true: Ints, claimed: Ints) -> Floats:
        lies = Ledger(self.program.agent, true, claimed, true, np.ones(len(true)))
        lie, atom = lies.by_atom(menu.holder)
        values = self.program.values(lies.account.expr, true[lie], menu.x[atom])
        return np.bincount(lie, menu.share[atom] * values, len(true))

    def _row_name(self, row: int, prices: Prices | None = None) -> str:
        program = self.program
        if prices is not None and row >= program.first_lie:
            true, claimed = prices.lies[row - program.first_lie]
            return f"keeping {self.names[true]} from claiming to be {self.names[claimed]}"
        if row >= len(program.totals):
            t = program.participants[row - len(program.totals)]
            return f"the reservation_utility of {self.names[t]}"
        if row in self.averaged:
            return f"the constraint {self.averaged[row]}"
        return "the resource constraint" if row else "the objective"

    def explain(self, proof: Solution, solver: base.Solver) -> str:
        remedy = "Lower reservation_utility" if self.for_principal else "Raise wealth"
        if self.problem.formulation.binding:
            remedy += ", set binding = false"
        if (prices := proof.prices) is None or prices.rows[0]:
            return (
                "No allocation on these grids meets the constraints without lotteries. "
                f"{remedy}, allow lotteries, or use finer grids."
            )
        weight = abs(prices.rows)
        weight[self.program.first_lie :] *= 1e-3  # a row that the user can change says more
        rows = np.argsort(-weight)[: min(_MOST_CONFLICTS, np.count_nonzero(weight))]
        together = " together with ".join(self._row_name(r, prices) for r in sorted(rows.tolist()))
        return f"No allocation meets {together}. {remedy}, or widen the allocation's ranges."

    def read(self, saved: Mapping[str, Any]) -> Solution:
        position, atoms = {name: t for t, name in enumerate(self.names)}, []
        for i, row in enumerate(base.rows_of(saved)):
            place, name = f"contract row {i + 1}", row.get("type")
            if not isinstance(name, str) or name not in position:
                raise refusal(
                    place, f"unknown type {name!r}. {did_you_mean(str(name), self.names[:50])}"
                )
            choice = base.saved_choice(self.space, row.get("at"), place)
            for j in np.flatnonzero(self.space.free):  # inside a range, nothing is to be rounded
                stated = base.number(row["at"], self.space.names[j], place)
                if self.space.low[j] <= stated <= self.space.high[j]:
                    choice[j] = stated
            atoms.append((position[name], choice, base.number(row, "probability", place)))
        return Solution(Menu(*map(np.array, zip(*sorted(atoms, key=lambda atom: atom[0])))))

    def name(self, violation: Violation, solution: Solution) -> str:
        if violation.kind == "row":
            return f"{self._row_name(violation.where[0])} is missed by {violation.amount:.3g}"
        first, second = violation.where
        if violation.kind == "always":
            test = self.program.always[first].name
            return f"a bundle of type {self.names[second]} fails the constraint {test}"
        true, claimed = self.names[first], self.names[second]
        return f"type {true} gains {violation.amount:.3g} by claiming to be {claimed}"


def _listed(values: Floats) -> list[float | None]:
    """With None for what is not finite."""
    return np.where(np.isfinite(values), values + 0.0, np.array(None)).tolist()


def build(problem: Problem, space: Space) -> base.Model:
    return ScreeningModel(problem, space)


def obstacle(problem: Problem, method: str) -> str | None:
    return None
