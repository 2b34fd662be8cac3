"""Repeated moral hazard (Phelan and Townsend 1991), with promised utility w as the state:

    s(w) = max E[principal + β s(w′)]   subject to   E[agent + β w′] = w,  and obedience.

Each step is the static program with a second part, the next promise. Pay and promise enter every
row additively, so choosing each in a cell of its own loses nothing against choosing the pair.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import refusal
from mhsolve.formula.expression import lookup, variable
from mhsolve.models import base
from mhsolve.models.moral_hazard.plain import (
    AGENT,
    PRINCIPAL,
    pay_part,
    paying_deviation,
    recommendations,
    recommended,
    saved_block,
)
from mhsolve.program.block import Contract
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

NOTHING = np.zeros(1)  # the only promise after the last period


@dataclass
class Period:
    """The contracts for every promise that can be owed in one period."""

    promises: Floats
    following: Floats  # the promises that it may make
    continuation: Floats  # their worth to the principal, as assumed when it was solved
    program: Program
    solutions: list[Solution]

    def state(self, i: int) -> Program:
        return self.program.with_rhs(np.array([0.0, self.promises[i]]))


class Repeated:
    def __init__(self, problem: Problem, space: Space) -> None:
        assert problem.formulation.discount is not None
        self.problem, self.discount = problem, problem.formulation.discount
        self.name = problem.promise.names[0] if problem.promise.grids else "next promise"
        self.grid = problem.promise.grids[0].points if problem.promise.grids else np.zeros(0)
        # Both parts choose in the same coordinates, and each holds the other's fixed.
        self.space = space
        names, flags = (*space.names, self.name), (*space.continuous, False)
        self.pay = pay_part(
            problem, Space(names, (*space.axes, NOTHING), flags, (*space.given, NOTHING))
        )

    def program(self, following: Floats, continuation: Floats) -> Program:
        """One step, when these promises may be made and are worth this much to the principal."""
        axes = [axis[:1] for axis in self.space.axes] + [following]
        space = Space.of(self.pay.space.names, axes, [False] * len(axes))
        later = variable(self.name)
        payoffs = [
            Payoff(self.discount * worth, {}, space, "grids.promise")
            for worth in (lookup(later, following, continuation), later)
        ]
        promise = Part(self.pay.p, payoffs, [PRINCIPAL, AGENT], motivates=True)
        family = recommendations(self.problem, (self.pay, promise), np.eye(3)[[PRINCIPAL, AGENT]])
        rhs = np.array([0.0, following[len(following) // 2]])
        return Program((family,), rhs, np.array([False, True]), np.ones(1))

    def first_guess(self) -> Program:
        """The step that takes every later promise to be worth nothing."""
        following = self.grid if len(self.grid) else NOTHING
        return self.program(following, 0 * following)

    def opening_step(self, policy: list[base.Row]) -> Program:
        """The step at the initial promise, with the values of a solved policy after it."""
        later = [s for s in policy if s["period"] in (None, 2) and s["promise"] in self.grid]
        following, values = np.array([[s["promise"], s["value"]] for s in later] or [[0.0, 0.0]]).T
        start = self.problem.formulation.initial_promise
        return self.program(following, values).with_rhs(np.array([0.0, start]))

    def rows(self, program: Program, solution: Solution, last: bool) -> list[base.Row]:
        """Contract rows. Given output, pay and the next promise are drawn independently."""
        rows = []
        for contract, mass in zip(solution.contracts, solution.masses):
            block, cell = program.block(contract.block), contract.cell
            pay, later = np.nonzero(cell[:, None] + block.outputs == cell)
            chosen = dict(zip(self.space.names, contract.x[pay].T))
            if not last:
                chosen[self.name] = contract.x[later, -1]
            at = recommended(self.problem, block)
            shares = contract.share[pay] * contract.share[later]
            rows += base.outcome_rows(self.problem, block, at, cell[pay], chosen, shares, mass)
        return rows

    def multipliers(self, program: Program, solution: Solution, audit: Audit) -> dict[str, Any]:
        incentives = []
        for contract, own in zip(solution.contracts, audit.statements):
            block = program.block(contract.block)
            binding = base.binding_deviations(self.problem, program, solution, block, own)
            incentives += [{"recommended": recommended(self.problem, block)} | b for b in binding]
        price = float(base.reported_prices(program, solution)[1])
        return {"promise_keeping": price, "incentives": incentives}

    def read_policy(self, saved: Mapping[str, Any]) -> list[Period]:
        """The periods of a saved policy, with later promises valued at nothing."""
        horizon, states = self.problem.formulation.periods, base.rows_of(saved, "policy")
        periods, following = list[Period](), NOTHING
        for t in [None] if horizon is None else range(horizon, 0, -1):
            own = {base.number(s, "promise", "policy"): s for s in states if s.get("period") == t}
            promises = np.array(sorted(own))
            later = promises[np.isin(promises, self.grid)]
            following = later if horizon is None else following
            if not len(promises) or not len(following):
                when = "" if t is None else f" in or after period {t}"
                raise refusal(
                    "policy", f"it has no promises of the grid{when}. Pass the --set of the run."
                )
            program, last = self.program(following, 0 * following), t is not None and t == horizon
            solutions = [
                self._read(own[w], program, last, f"policy at {w:.10g}") for w in sorted(own)
            ]
            periods.insert(0, Period(promises, following, 0 * following, program, solutions))
            following = later
        return periods

    def _read(self, saved: Mapping[str, Any], program: Program, last: bool, place: str) -> Solution:
        """The contract of one saved state, as its lotteries over pay and over promises."""
        problem, later_space = self.problem, program.families[0].parts[1].space
        grouped = defaultdict(list)
        atoms: dict[int, list[tuple[int, list[float], float]]] = defaultdict(list)
        for row in base.rows_of(saved):
            at, share = row.get("at"), base.saved_share(row, place)
            block = saved_block(problem, program, at, place)
            q = base.locate(problem.output, at, place)
            grouped[block.number].append((q, row))
            later = 0.0 if last else base.number(at, self.name, place)
            fixed = dict(zip(later_space.names, later_space.low.tolist()))
            promise = base.saved_choice(later_space, fixed | {self.name: later}, place)
            atoms[block.number] += [
                (q, [*base.saved_choice(self.space, at, place), 0.0], share),
                (q + block.outputs, promise, share),
            ]
        blocks = [program.block(number) for number in grouped]
        masses, strays = zip(*(base.row_mass(b, grouped[b.number], place) for b in blocks))
        contracts: list[Contract] = [base.saved_contract(b, atoms[b.number]) for b in blocks]
        return Solution(contracts, np.array(masses), None, details={"stray": max(strays)})

    def name_of(self, program: Program, solution: Solution, violation: Violation) -> str:
        if violation.kind == "row":
            return f"the promise is missed by {violation.amount:.3g}"
        return paying_deviation(self.problem, program, solution, violation)


def obstacle(problem: Problem, method: str) -> str | None:
    if method in ("hybrid", "lagrangian"):
        return "the repeated model traces a whole frontier by warm starts"
    return None
