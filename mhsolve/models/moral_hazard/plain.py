"""Static moral hazard. A block is an action with its inputs, and a cell an output.

Accounts: mass, the principal's utility, the agent's. One coupling row: participation, or resources.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import refusal
from mhsolve.models import base
from mhsolve.models.constraints import Constraints, averaged_names, constraint_prices, local_fault
from mhsolve.models.moral_hazard.effort_grid import between_points, top_warnings
from mhsolve.program.block import Block
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.rows.kind import RowKind
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.rows.truth_telling import hidden_output
from mhsolve.program.schedule import Schedule
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

PRINCIPAL, AGENT = 1, 2


def recommendations(problem: Problem, parts: tuple[Part, ...], ledger: Floats) -> Family:
    """Every action that may be recommended, with every input. `ledger` is (rows, accounts)."""
    columns, settings = problem.action.columns(), problem.input.size
    wanted = np.ones(problem.action.size, bool)
    for name, value in problem.formulation.implement.items():
        wanted &= columns[name] == value
    actions = np.flatnonzero(wanted)
    hidden = "action" in problem.formulation.hidden and problem.action.size > 1
    kinds: list[RowKind] = [Obedience(parts)] if hidden else []
    if "output" in problem.formulation.hidden:
        kinds += hidden_output(parts, hidden)
    return Family(
        p=parts[0].p,
        parts=parts,
        action=np.repeat(actions, settings),
        setting=np.tile(np.arange(settings), len(actions)),
        kinds=tuple(kinds),
        coupling=np.tile(np.arange(len(ledger)), (settings, 1)),
        coefficients=np.tile(ledger, (settings, 1, 1)),
        pool=np.zeros(settings, int),
        positions=base.action_positions(problem),
    )


def recommended(problem: Problem, block: Block) -> dict[str, float]:
    return problem.action.at(block.action) | problem.input.at(block.setting)


def saved_block(problem: Problem, program: Program, at: Any, place: str) -> Block:
    family = program.families[0]
    a, k = base.locate(problem.action, at, place), base.locate(problem.input, at, place)
    found = np.flatnonzero((family.action == a) & (family.setting == k))
    if not len(found):
        raise refusal(
            place,
            "formulation.implement, or an `always` test, rules this action out. Change either.",
        )
    return program.block(int(found[0]))


def paying_deviation(
    problem: Problem, program: Program, solution: Solution, violation: Violation
) -> str:
    block = program.block(solution.contracts[violation.where[0]].block)
    told = base.spelt(problem, recommended(problem, block))
    return f"told to take {told}, {local_fault(problem, block, violation)}"


def least_expected(problem: Problem) -> float | None:
    """The least that the party whose utility is not the objective must expect."""
    form = problem.formulation
    return form.reservation_utility if form.objective == "principal" else -form.wealth


def extreme(program: Program, account: int, sign: int) -> Program:
    """The program that maximises sign × an account, subject only to incentives."""
    family = program.families[0]
    ledger = np.zeros((len(family.pool), 1, family.coefficients.shape[2]))
    ledger[..., account] = sign
    free = replace(family, coupling=family.coupling[:, :1], coefficients=ledger, averages=())
    return Program((free,), np.zeros(1), np.zeros(1, bool), np.ones(1))


class MoralHazard:
    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space = problem, space
        form = problem.formulation
        self.for_principal = form.objective == "principal"
        ledger = np.eye(3)[[PRINCIPAL, AGENT] if self.for_principal else [AGENT, PRINCIPAL]]
        level = least_expected(problem)
        # The objective, then participation or resources if there is such a row, then the user's.
        rhs = [0.0] if level is None else [0.0, level]
        self.first_average = len(rhs)
        rhs += [0.0] * len(averaged_names(problem))
        sure = base.forbids_random_choice(problem, space)
        constraints = Constraints(problem, base.probabilities(problem), 3, sure, one_part=True)
        assert problem.principal is not None and problem.agent is not None
        utilities, context = (problem.principal, problem.agent), base.economy_context(problem)
        pay = constraints.part(utilities, context, space, (PRINCIPAL, AGENT), motivates=True)
        family = recommendations(problem, (pay,), ledger[: self.first_average])
        self.notes = constraints.notes
        self.program = Program(
            families=(constraints.imposed_on(family, self.first_average),),
            rhs=np.array(rhs),
            equal=(np.arange(len(rhs)) == 1) & (form.binding and level is not None),
            capacity=np.ones(1),
            one_block=form.lotteries in ("compensation", "none"),
            sure_choice=sure,
            schedule=self._schedule(),
        )

    def _schedule(self) -> Schedule | None:
        problem, rule = self.problem, self.problem.pay_rule
        if rule is None:
            return None
        shape = (problem.input.size, problem.output.size)
        known = {name: values[:, None] for name, values in problem.input.columns().items()}
        known |= problem.output.columns()
        low, high = np.array(list(rule.terms.values()), float).reshape(-1, 2).T
        formulas = tuple(rule.pay[name].expr for name in self.space.names)
        context = {name: np.broadcast_to(values, shape) for name, values in known.items()}
        return Schedule(formulas, tuple(rule.terms), low, high, context)

    def describe(self, solution: Solution, audit: Audit) -> dict[str, Any]:
        problem, program = self.problem, self.program
        rows, blocks, incentives, told = [], [], [], []
        for contract, mass, own in zip(solution.contracts, solution.masses, audit.statements):
            block = program.block(contract.block)
            told.append((block, contract, mass, own))
            at, pay = recommended(problem, block), dict(zip(self.space.names, contract.x.T))
            rows += base.outcome_rows(problem, block, at, contract.cell, pay, contract.share, mass)
            binding = base.binding_deviations(problem, program, solution, block, own)
            incentives += [{"recommended": at} | deviation for deviation in binding]
            blocks.append(
                {
                    "at": at,
                    "probability": float(mass),
                    "agent_utility": float(own.totals[AGENT]),
                    "principal_utility": float(own.totals[PRINCIPAL]),
                    "utility_by_action": (own.utilities + own.levels[AGENT]).tolist(),
                }
            )
        totals = solution.masses @ [own.totals for own in audit.statements]
        price = float(base.reported_prices(program, solution)[1 : self.first_average].sum())
        about = [{"recommended": each["at"]} for each in blocks]
        priced = constraint_prices(problem, program, solution, audit, about)
        terms = self._terms(solution, audit)
        return terms | {
            "contract": rows,
            "agent_utility": float(totals[AGENT]),
            "principal_utility": float(totals[PRINCIPAL]),
            "multipliers": {self._row_name: price, "incentives": incentives} | priced,
            "notes": self.notes + between_points(problem, told),
            "warnings": terms.get("warnings", []) + top_warnings(problem, told),
            "expected": base.expectations(rows),
            "recommendations": blocks,
            "actions": {name: a.tolist() for name, a in problem.action.columns().items()},
        }

    def _terms(self, solution: Solution, audit: Audit) -> dict[str, Any]:
        schedule = self.program.schedule
        if schedule is None or solution.terms is None:
            return {}
        loss = dual_bound(self.program, solution.multipliers) - audit.objective
        room = (schedule.high - solution.terms).tolist()
        warnings = [
            f"The term {name} ends on its upper bound, {high:.10g}. Raising that may do better."
            for name, low, high, left in zip(schedule.names, schedule.low, schedule.high, room)
            if left < 1e-7 * (high - low)
        ]
        terms = dict(zip(schedule.names, solution.terms.tolist()))
        return {"terms": terms, "loss": max(loss, 0.0), "warnings": warnings}

    @property
    def _row_name(self) -> str:
        return "participation" if self.for_principal else "resources"

    def explain(self, proof: Solution, solver: base.Solver) -> str:
        assert proof.multipliers is not None
        form, program = self.problem.formulation, self.program
        if program.schedule is not None and dual_bound(program, proof.multipliers) > -np.inf:
            return (
                "Proved infeasible: no terms within their bounds keep pay in its range and satisfy "
                "the agent, though an unrestricted contract could. Widen the terms' bounds, or "
                f"change {'reservation_utility' if self.for_principal else 'wealth'}."
            )
        account = AGENT if self.for_principal else PRINCIPAL
        (highest, top), (_, bottom) = (solver(extreme(program, account, x)) for x in (1, -1))
        if top.status == "infeasible":
            return self._unimplementable(highest.multipliers or proof.multipliers)
        if self.for_principal:
            asked = f"reservation_utility = {form.reservation_utility:.10g}"
            what, remedy = "the agent an expected utility", "reservation_utility"
        else:
            asked = f"the resource constraint E[principal] {'=' if form.binding else '≥'} "
            asked += f"{-form.wealth + 0.0:.10g}"
            what, remedy = "the principal an expected utility", "wealth"
        if form.implement:
            what = f"{what}, when they implement {base.spelt(self.problem, form.implement)},"
        message = (
            f"No contract meets {asked}{' exactly' if form.binding and self.for_principal else ''}."
        )
        if top.audit and bottom.audit:
            low, high = 0.0 - bottom.audit.objective, top.audit.objective
            message += f" Contracts can give {what} from {low:.10g} to {high:.10g}."
            if low <= program.rhs[1] <= high:
                return f'{message} This level needs a lottery over actions: set lotteries = "all".'
        unbind = ", set binding = false" if form.binding else ""
        return f"{message} Change {remedy}{unbind}, or widen the compensation range."

    def _unimplementable(self, proof: Multipliers) -> str:
        rows, mu = proof.of(0)
        rows, mu = (x[rows < self.problem.action.size] for x in (rows, mu))
        problem, dearest = self.problem, rows[np.argsort(-mu)][:4].tolist()
        rivals = [base.spelt(problem, problem.action.at(b)) for b in dearest]
        rival = rivals[0] if len(rivals) == 1 else f"one of {'; '.join(rivals)}"
        wanted = base.spelt(problem, problem.formulation.implement)
        return (
            f"No contract can implement {wanted}: whatever the pay, the agent does better with "
            f"{rival}. Implement another action, or widen the compensation range."
        )

    def read(self, saved: Mapping[str, Any]) -> Solution:
        problem, program = self.problem, self.program
        grouped: dict[int, list[tuple[int, base.Row]]] = defaultdict(list)
        atoms = defaultdict(list)
        for i, row in enumerate(base.rows_of(saved)):
            place, at = f"contract row {i + 1}", row.get("at")
            number = saved_block(problem, program, at, place).number
            output = base.locate(problem.output, at, place)
            grouped[number].append((output, row))
            choice = base.saved_choice(self.space, at, place)
            atoms[number].append((output, choice, base.saved_share(row, place)))
        blocks = [program.block(number) for number in grouped]
        masses, strays = zip(*(base.row_mass(b, grouped[b.number], "contract") for b in blocks))
        contracts = [base.saved_contract(block, atoms[block.number]) for block in blocks]
        solution = Solution(contracts, np.array(masses), None, details={"stray": max(strays)})
        if problem.pay_rule is not None:
            terms = saved.get("terms")
            solution.terms = np.array(
                [base.number(terms, n, "terms") for n in problem.pay_rule.terms]
            )
        return solution

    def name(self, violation: Violation, solution: Solution) -> str:
        if violation.kind == "row" and violation.where[0] >= self.first_average:
            name = averaged_names(self.problem)[violation.where[0] - self.first_average]
            return f"the constraint {name} is missed by {violation.amount:.3g}"
        if violation.kind == "row":
            return f"the {self._row_name} constraint is missed by {violation.amount:.3g}"
        return paying_deviation(self.problem, self.program, solution, violation)
