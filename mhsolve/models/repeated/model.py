"""Repeated contracts: from the problem to a dynamic program, and from its policy to economics."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from mhsolve.certificate.audit import Audit
from mhsolve.certificate.dynamic.audit import PolicyAudit
from mhsolve.certificate.verdict import Violation
from mhsolve.models import base
from mhsolve.models.constraints import averaged_names, constraint_prices
from mhsolve.models.moral_hazard.plain import paying_deviation
from mhsolve.models.repeated import history, promises, saved
from mhsolve.models.repeated.regimes import regimes as regimes
from mhsolve.models.repeated.steps import KEEPABLE, Steps
from mhsolve.program.block import Block
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Period, Policy
from mhsolve.program.dynamic.step import PROMISE
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

_FAULTS = {
    "mass": "the recommendations' probabilities do not sum to 1",
    "lottery": "some output has no lottery whose conditional probabilities sum to 1",
    "choice": "pay lies off its grid or range, or the policy has no contract for a next promise",
}


def build(problem: Problem, space: Space) -> RepeatedContract:
    return RepeatedContract(problem, space)


def obstacle(problem: Problem, method: str) -> str | None:
    if method in ("hybrid", "lagrangian"):
        return "it is only for contracts that last one period"
    return None


class RepeatedContract:
    priced_fields = ("bellman_residual", "value_error")  # they rest on the certificate
    explains_as_stated = True  # `explain` takes the user's constraints into account

    def __init__(self, problem: Problem, space: Space) -> None:
        form = problem.formulation
        assert form.initial_promise is not None
        self.problem, self.space, self.steps = problem, space, Steps(problem, space)
        grid = problem.promise.grids[0].points if problem.promise.grids else np.zeros(0)
        same = grid[np.isclose(grid, form.initial_promise, 1e-14, 0)]  # but for rounding
        self.program = DynamicProgram(
            states=problem.state.size,
            promises=grid,
            horizon=form.periods,
            discount=self.steps.principal_discount,
            start=(
                base.locate(problem.state, form.initial_state, "formulation.initial_state"),
                float(same[0]) if len(same) else form.initial_promise,
            ),
            build=partial(self.steps.build, grid),
        )
        self.program.step(None if form.periods == 1 else self.program.every_node)  # refuses early

    def describe(self, policy: Policy, audit: PolicyAudit) -> dict[str, Any]:
        problem, program, first = self.problem, self.program, audit.first
        entries = [
            self._entries(None if program.horizon is None else t, each, values.tolist())
            for t, (each, values) in enumerate(zip(policy.periods, audit.values), 1)
        ]
        opening, own = entries[0][first], audit.audits[0][first]
        solution = policy.periods[0].solutions[first]
        masses, over_time = history.described(problem, self.steps.promise, audit, entries)
        notes = [*self.steps.notes, *promises.dropped(problem, program, policy)]
        fields = {
            "contract": opening["contract"],
            "expected": opening["expected"],
            "agent_utility": float(own.rows[PROMISE]),
            "principal_utility": audit.objective,
            "multipliers": self._multipliers(policy.first_step(program), solution, own),
            "bellman_residual": float(audit.residual),
            "value_error": float(audit.value_error),
            "policy": [entry for some in entries for entry in some],
            "warnings": promises.piles(program, policy, masses, self.steps.promise),
        } | over_time
        if np.isfinite(audit.break_even):
            fields["break_even_promise"] = audit.break_even
        elif np.isnan(audit.break_even):
            reason = "the run was stopped" if policy.stopped else "its search did not finish"
            notes.append(f"The break-even promise is not known, since {reason}.")
        return fields | {"notes": notes + over_time["notes"]}

    def _entries(self, t: int | None, period: Period, values: list[float]) -> list[base.Row]:
        problem, nodes = self.problem, period.nodes
        rows = saved.contract_rows(problem, self.steps, self.program.step(period.kept), period)
        states = [problem.state.at(state) for state in range(problem.state.size)]
        return [
            {"period": t, "state": dict(states[state]), "promise": promise, "value": value}
            | {"contract": contract, "expected": base.expectations(contract)}
            for state, promise, value, contract in zip(
                nodes.state.tolist(), nodes.promise.tolist(), values, rows
            )
        ]

    def _told(self, block: Block) -> dict[str, float]:
        problem = self.problem
        return problem.action.at(block.action) | problem.input.at(
            block.setting % problem.input.size
        )

    def _multipliers(self, step: Program, solution: Solution, audit: Audit) -> dict[str, Any]:
        """Those of the first node."""
        problem, incentives, about = self.steps.static, [], []
        for contract, own in zip(solution.contracts, audit.statements):
            block = step.block(contract.block)
            about.append(told := {"recommended": self._told(block)})
            binding = base.binding_deviations(problem, step, solution, block, own)
            incentives += [told | deviation for deviation in binding]
        price = float(base.reported_prices(step, solution)[PROMISE])
        priced = constraint_prices(problem, step, solution, audit, about)
        return {"promise_keeping": price, "incentives": incentives} | priced

    def explain(self, proof: Policy, solver: base.Solver) -> str:
        return promises.why_unkeepable(self.problem, self.steps, self.program, proof, solver)

    def read(self, result: Mapping[str, Any]) -> Policy:
        return saved.read_policy(self.problem, self.steps, self.program, result)

    def name(self, violation: Violation, policy: Policy) -> str:
        if violation.kind == "start":
            return "the policy has no contract for the initial promise"
        t, node, *within = violation.where
        period, problem = policy.periods[t], self.problem
        state, promise = int(period.nodes.state[node]), float(period.nodes.promise[node])
        place = f"at the promise {promise:.10g}"
        if problem.state.grids:
            place += f" in the state {base.spelt(problem, problem.state.at(state))}"
        if self.program.horizon is not None:
            place += f" in period {t + 1}"
        own = violation._replace(kind=violation.kind.removeprefix("node "), where=tuple(within))
        step = self.program.step(period.kept).at(state, promise)
        return f"{place}, {self._fault(own, step, period.solutions[node])}"

    def _fault(self, violation: Violation, step: Program, solution: Solution) -> str:
        if violation.kind == "row":
            row = violation.where[0] - PROMISE
            what = f"constraint {averaged_names(self.problem)[row - 1]}" if row else "promise"
            return f"the {what} is missed by {violation.amount:.3g}"
        if violation.kind == "always":
            contract = solution.contracts[violation.where[0]]
            block = step.block(contract.block)
            failed = [
                part.region.requirements[test].name
                for part, (q, x, _) in zip(block.family.parts, block.atoms(contract))
                if part.region is not None
                for test in part.region.failed(block.action, block.setting, q, x)
            ]
            if failed[0] == KEEPABLE:
                return "the policy has no contract for a state and promise that may follow"
            return f"a choice fails the constraint {failed[0]}"
        if violation.kind == "local":
            return paying_deviation(self.steps.static, step, solution, violation)
        return _FAULTS.get(violation.kind, "the contract fails its audit")
