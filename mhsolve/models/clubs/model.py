"""Firms as clubs (Prescott and Townsend 2006). Each kind of club is a family of blocks.

A block is an action, inputs and a type for each job. A cell is an output and a job, so the members'
pay is chosen separately. Accounts: mass, output less consumption, then each job's utility.
Coupling rows: consumption, each endowment, and each type's mass.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.audit import Audit, Statement
from mhsolve.certificate.bound import all_values
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import did_you_mean, refusal
from mhsolve.formula.expression import variable
from mhsolve.models import base
from mhsolve.models.clubs.equilibrium import decentralise
from mhsolve.models.constraints import Constraints, averaged_names, constraint_prices, local_fault
from mhsolve.program.block import Block, Contract
from mhsolve.program.family import Family
from mhsolve.program.program import Program
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import ClubKind, Problem

SURPLUS, FIRST_JOB = 1, 2
CONSUMPTION, FIRST_ENDOWMENT = 1, 2
_WORTH_NAMING = 1e-9  # a row's weight in a proof of infeasibility, relative to the heaviest
_SPARE_CAPACITY = 1.25  # times the most clubs that the population can form


class Clubs:
    # Besides `multipliers`, the fields of a result that rest on prices.
    priced_fields = (
        *("numeraire", "decentralisation", "clubs.*.job_prices", "clubs.*.value"),
        *("types.*.expenditure", "types.*.income", "types.*.endowment_share"),
    )

    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space = problem, space
        self.first_type = FIRST_ENDOWMENT + len(problem.endowments)
        masses = [kind.mass for kind in problem.types]
        self.first_average, self.notes = self.first_type + len(masses), list[str]()
        stocks = [-stock for stock in problem.endowments.values()]
        rhs = np.array([0.0, 0.0, *stocks, *masses, *(0.0 for _ in averaged_names(problem))])
        rows = np.arange(len(rhs))
        families = [self._family(kind) for kind in problem.clubs]
        self.levels = self._type_levels(families)
        weights = np.array([kind.weight for kind in problem.types])
        most_clubs = sum(masses) / min(len(kind.jobs) for kind in problem.clubs)
        self.program = Program(
            families=tuple(map(self._exempted, problem.clubs, families)),
            rhs=rhs,
            equal=(rows >= self.first_type) & (rows < self.first_average),
            # It must never bind, or it would take a price that belongs to the types.
            capacity=np.array([_SPARE_CAPACITY * most_clubs]),
            constant=float(weights * masses @ self.levels),
        )

    def _type_levels(self, families: list[Family]) -> Floats:
        """The level of utility that each type gets in every job, which no club need count."""
        levels = np.full(len(self.problem.types), np.inf)
        if not all(family.has_levels for family in families):
            return np.zeros(len(levels))
        for kind, family in zip(self.problem.clubs, families):
            for j, members in enumerate(self._members(kind, family)):
                for t in range(len(levels)):
                    levels[t] = min(levels[t], *family.levels[members == t, FIRST_JOB + j], key=abs)
        return levels

    def _exempted(self, kind: ClubKind, family: Family) -> Family:
        if not self.levels.any():
            return family
        exempt = np.zeros(family.levels.shape)
        for j, members in enumerate(self._members(kind, family)):
            exempt[:, FIRST_JOB + j] = self.levels[members]
        return replace(family, exempt=exempt)

    def _members(self, kind: ClubKind, family: Family) -> tuple[Ints, ...]:
        """For each job, the type that fills it in each setting."""
        return self._unpack(kind, np.arange(family.p.shape[1]))[1:]

    def _unpack(self, kind: ClubKind, setting: Any) -> tuple[Any, ...]:
        """A setting as its input, then the type in each job."""
        shape = (self.problem.input.size, *[len(self.problem.types)] * len(kind.jobs))
        return np.unravel_index(setting, shape)

    def _family(self, kind: ClubKind) -> Family:
        problem, jobs = self.problem, len(kind.jobs)
        settings = problem.input.size * len(problem.types) ** jobs
        numbers = settings * problem.action.size * problem.output.size * 6 * jobs
        if numbers > limits.TABLE_ENTRIES:
            raise refusal(
                f"clubs.{kind.name}",
                f"its {settings * problem.action.size:,} ways to fill the jobs and choose an "
                f"action take {numbers:,} numbers, past the limit of {limits.TABLE_ENTRIES:,}. Use "
                "fewer types, jobs or actions.",
            )
        inputs, *members = self._unpack(kind, np.arange(settings))
        context = base.economy_context(problem)
        context |= base.along({n: k[inputs] for n, k in problem.input.columns().items()}, 1)
        p = base.probabilities(problem)[:, inputs]
        constraints = Constraints(problem, p, accounts=FIRST_JOB + jobs)
        for j, job in enumerate(kind.jobs.values()):
            own = {name: x[members[j]] for name, x in base.type_parameters(problem).items()}
            pay = variable(self.space.names[0])
            surplus = -pay if j else variable(problem.output.names[0]) - pay
            formulas, accounts = (replace(job, expr=surplus), job), (SURPLUS, FIRST_JOB + j)
            constraints.part(formulas, context | base.along(own, 1), self.space, accounts, j == 0)
        parts, self.notes = constraints.parts, self.notes or constraints.notes

        allowed = np.ones(p.shape[:2], bool)
        if kind.only is not None:
            allowed &= (kind.only.expr(context) + np.zeros((1, 1, 1, 1)))[:, :, 0, 0] != 0
        coefficients = self._ledger(inputs, members)
        rows = np.broadcast_to(np.arange(coefficients.shape[1]), coefficients.shape[:2])
        action, setting = np.nonzero(allowed)
        hidden = kind.information == "hidden" and problem.action.size > 1
        family = Family(
            p=p,
            parts=tuple(parts),
            action=action,
            setting=setting,
            kinds=(Obedience(parts, allowed),) if hidden else (),
            coupling=rows,
            coefficients=coefficients,
            pool=np.zeros(settings, int),
            fixed_mass=False,
            positions=base.action_positions(problem),
        )
        return constraints.imposed_on(family, self.first_average, each_part=True)

    def _ledger(self, inputs: Ints, members: list[Ints]) -> Any:
        problem, each = self.problem, np.arange(len(inputs))
        weights = np.array([kind.weight for kind in problem.types])
        ledger = np.zeros((len(inputs), self.first_type + len(weights), FIRST_JOB + len(members)))
        ledger[:, CONSUMPTION, SURPLUS] = 1
        for row, name in enumerate(problem.endowments, FIRST_ENDOWMENT):
            ledger[:, row, 0] = -problem.input.columns()[name][inputs]
        for j, types in enumerate(members):
            ledger[:, 0, FIRST_JOB + j] = weights[types]
            ledger[each, self.first_type + types, 0] += 1
        return ledger

    def _kind(self, block: Block) -> ClubKind:
        return self.problem.clubs[self.program.families.index(block.family)]

    def _at(self, block: Block) -> dict[str, float]:
        inputs = self._unpack(self._kind(block), block.setting)[0]
        return self.problem.action.at(block.action) | self.problem.input.at(inputs)

    def _club(self, contract: Contract, mass: float, own: Statement) -> dict[str, Any]:
        problem, block = self.problem, self.program.block(contract.block)
        kind, at = self._kind(block), self._at(block)
        types = [problem.types[t].name for t in self._unpack(kind, block.setting)[1:]]
        rows = []
        for job, name, (_, atoms, q) in zip(kind.jobs, types, block.by_part(contract.cell)):
            pay, shares = dict(zip(self.space.names, contract.x[atoms].T)), contract.share[atoms]
            outcomes = base.outcome_rows(problem, block, at, q, pay, shares, mass)
            rows += [{"job": job, "type": name} | row for row in outcomes]
        return {
            "kind": kind.name,
            "members": dict(zip(kind.jobs, types)),
            "at": at,
            "mass": mass,
            "surplus": float(own.totals[SURPLUS]),
            "utilities": dict(zip(kind.jobs, own.totals[FIRST_JOB:].tolist())),
            "contract": rows,
        }

    def describe(self, solution: Solution, audit: Audit) -> dict[str, Any]:
        problem, program = self.problem, self.program
        clubs, incentives = list[base.Row](), []
        masses = {kind.name: 0.0 for kind in problem.clubs}
        for contract, mass, own in zip(solution.contracts, solution.masses, audit.statements):
            block = program.block(contract.block)
            for row in base.binding_deviations(problem, program, solution, block, own):
                incentives.append({"club": len(clubs), "recommended": self._at(block)} | row)
            clubs.append(self._club(contract, float(mass), own))
            masses[clubs[-1]["kind"]] += float(mass)
        prices = base.reported_prices(program, solution).tolist()
        type_prices = prices[self.first_type : self.first_average]
        multipliers = {
            "consumption": prices[CONSUMPTION],
            "endowments": dict(zip(problem.endowments, prices[FIRST_ENDOWMENT:])),
            "types": {
                kind.name: kind.weight * level - price
                for kind, level, price in zip(problem.types, self.levels.tolist(), type_prices)
            },
            "incentives": incentives,
        }
        about = [{"club": i, "recommended": club["at"]} for i, club in enumerate(clubs)]
        multipliers |= constraint_prices(problem, program, solution, audit, about)
        # A club is charged for what it takes from the slack of each `on_average` constraint.
        own_rows = slice(self.first_average, None)
        charges = [-float(own.amounts[own_rows] @ prices[own_rows]) for own in audit.statements]
        rows = [
            {"club": i, "kind": club["kind"]} | row
            for i, club in enumerate(clubs)
            for row in club["contract"]
        ]
        profit = np.nan
        if (found := solution.multipliers) is not None:
            profit = float(all_values(program, found, ~found.impossible).max())
        gains = [
            self._gains(contract, own, type_prices)
            for contract, own in zip(solution.contracts, audit.statements)
        ]
        supported = decentralise(problem, clubs, multipliers, gains, charges, profit, audit.scale)
        supported["notes"] += self.notes
        return supported | {
            "contract": rows,
            "agent_utility": audit.objective,
            "principal_utility": float(audit.rows[CONSUMPTION]),
            "multipliers": multipliers,
            "expected": base.expectations(rows),
            "masses": masses,
        }

    def _gains(self, contract: Contract, own: Statement, type_prices: list[float]) -> list[float]:
        """For each job, its member's weighted utility less his type's multiplier."""
        block = self.program.block(contract.block)
        utilities = (own.net + block.family.lift[block.setting])[FIRST_JOB:]
        members = self._unpack(self._kind(block), block.setting)[1:]
        types = self.problem.types
        return [float(types[t].weight * u + type_prices[t]) for t, u in zip(members, utilities)]

    def _row_name(self, row: int) -> str:
        if row == CONSUMPTION:
            return "consumption within output"
        if row < self.first_type:
            name, stock = list(self.problem.endowments.items())[row - FIRST_ENDOWMENT]
            return f"the use of {name} within its endowment of {stock:.10g}"
        if row >= self.first_average:
            return f"the constraint {averaged_names(self.problem)[row - self.first_average]}"
        return f"everyone of type {self.problem.types[row - self.first_type].name} in a club"

    def explain(self, proof: Solution, solver: base.Solver) -> str:
        assert proof.multipliers is not None
        weight = abs(proof.multipliers.prices) * self.program.row_units
        rows = np.flatnonzero(weight > _WORTH_NAMING * weight.max()).tolist()
        return (
            f"No mix of clubs keeps {' and '.join(self._row_name(row) for row in rows[::-1])}. "
            "Raise the endowments, lower the least consumption, or add a club that needs less, "
            "such as being idle."
        )

    def read(self, saved: Mapping[str, Any]) -> Solution:
        contracts, masses, stray = [], [], 0.0
        for i, club in enumerate(base.rows_of(saved, "clubs")):
            place = f"club {i + 1}"
            block = self._saved_block(club, place)
            jobs, atoms, by_job = list(self._kind(block).jobs), [], defaultdict(list)
            for row in base.rows_of(club):
                job = _index(row.get("job"), jobs, "job", place)
                output = base.locate(self.problem.output, row.get("at"), place)
                choice = base.saved_choice(self.space, row.get("at"), place)
                atoms.append((job * block.outputs + output, choice, base.saved_share(row, place)))
                by_job[job].append((output, row))
            contracts.append(base.saved_contract(block, atoms))
            masses.append(base.number(club, "mass", place))
            for rows in by_job.values():
                mass, off = base.row_mass(block, rows, place)
                stray = max(stray, off, abs(mass - masses[-1]))
        return Solution(contracts, np.array(masses), None, details={"stray": stray})

    def _saved_block(self, club: base.Row, place: str) -> Block:
        problem, members = self.problem, club.get("members")
        index = _index(club.get("kind"), [kind.name for kind in problem.clubs], "kind", place)
        setting = base.locate(problem.input, club.get("at"), place)
        for job in problem.clubs[index].jobs:
            name = members.get(job) if isinstance(members, Mapping) else None
            member = _index(name, [kind.name for kind in problem.types], "type", place)
            setting = setting * len(problem.types) + member
        family = self.program.families[index]
        action = base.locate(problem.action, club["at"], place)
        found = np.flatnonzero((family.action == action) & (family.setting == setting))
        if not len(found):
            raise refusal(
                place,
                "its kind's `only`, or an `always` test, rules out this action and input.",
            )
        return self.program.block(self.program.starts[index] + found[0])

    def name(self, violation: Violation, solution: Solution) -> str:
        if violation.kind == "row":
            return f"keeping {self._row_name(violation.where[0])} fails by {violation.amount:.3g}"
        position = violation.where[0]
        block = self.program.block(solution.contracts[position].block)
        return f"in club {position + 1}, {local_fault(self.problem, block, violation)}"


def _index(name: Any, known: list[str], what: str, place: str) -> int:
    if name not in known:
        raise refusal(place, f"unknown {what} {name!r}. {did_you_mean(str(name), known)}")
    return known.index(name)


def build(problem: Problem, space: Space) -> base.Model:
    return Clubs(problem, space)


def regimes(problem: Problem) -> dict[str, dict[str, str]]:
    """The overrides for the first best, each kind's hidden action alone, and all of them."""
    hidden = [kind.name for kind in problem.clubs if kind.information == "hidden"]
    seen = {
        name: {f"clubs.{k}.information": "full" for k in hidden if k != name}
        for name in ("", *hidden)
    }
    alone = {f"hidden in {name}": seen[name] for name in hidden if len(hidden) > 1}
    return {"first best": seen[""]} | alone | {"as stated": {}}


def obstacle(problem: Problem, method: str) -> str | None:
    return None
