"""Solve the repeated model: policy iteration, or backward induction over a finite horizon.

All promises share one frontier. A method traces it by moving the promise along the grid with its
basis or its columns kept, so each promise costs only the few pivots that move the multiplier.

The certificate holds for any guess s. If no state's dual bound exceeds s by more than ε, then the
true value is at most s + ε/(1 − β). The value of the audited policy bounds it from below.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import SolverError
from mhsolve.methods.runner import Outcome, Runner
from mhsolve.methods.watch import Stopped
from mhsolve.models import base
from mhsolve.models.history import distributions
from mhsolve.models.moral_hazard import AGENT, extreme
from mhsolve.models.repeated import NOTHING, Period, Repeated, policy_values
from mhsolve.planning import Plan
from mhsolve.program.program import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

_MOST_ROUNDS = 100
_COARSE_PROMISES = 12


class _Unkeepable(Exception):
    """The message says which promise cannot be kept."""


class _Solver:
    def __init__(self, model: Repeated, chosen: Plan, runner: Runner) -> None:
        form = model.problem.formulation
        assert form.initial_promise is not None
        self.model, self.runner, self.start, self.horizon = (
            model,
            runner,
            form.initial_promise,
            form.periods,
        )
        self.guess = model.first_guess()
        self.method = chosen.method_for(self.guess)
        self.periods: list[Period] = []
        self.rounds = 0

    def _reach(self, following: Floats) -> tuple[float, float]:
        """The least and the most that can be promised today, given what can be promised next."""
        ends = np.unique(following[[0, -1]])
        program, found = self.model.program(ends, 0 * ends), []
        for sign in (-1, 1):
            outcome = self.runner.run("dw", extreme(program, AGENT, sign))
            if outcome.solution.stopped or outcome.certificate.audit is None:
                raise Stopped
            found.append(sign * outcome.certificate.audit.objective)
        return found[0], found[1]

    def _within(self, promises: Floats, reach: tuple[float, float]) -> Floats:
        rounding = 1e-13 * max(map(abs, reach))
        return promises[(promises >= reach[0] - rounding) & (promises <= reach[1] + rounding)]

    def _keepable(self, promises: Floats, following: Floats, when: str) -> Floats:
        low, high = reach = self._reach(following)
        if not len(kept := self._within(promises, reach)):
            raise _Unkeepable(
                f"No promise on the grid can be kept {when}: contracts could then deliver only "
                f"from {low:.10g} to {high:.10g}. Move the promise grid, or widen the pay range."
            )
        return kept

    def _opening(self, following: Floats) -> Floats:
        """The promises for the first period: the initial one, and those of the grid."""
        low, high = reach = self._reach(following)
        if not len(self._within(np.array([self.start]), reach)):
            raise _Unkeepable(
                f"initial_promise = {self.start:.10g} cannot be kept. The feasible range is from "
                f"{low:.10g} to {high:.10g}. Change it, or widen the pay range and promise grid."
            )
        return np.union1d(self._within(self.model.grid, reach), [self.start])

    def _trace(self, promises: Floats, following: Floats, continuation: Floats) -> Period:
        period = Period(
            promises, following, continuation, self.model.program(following, continuation), []
        )
        self.rounds += 1
        method = self.runner.start(self.method, period.program)
        for i in range(len(promises)):
            self.runner.watch.check(f"round {self.rounds}, promise {i + 1} of {len(promises)}")
            try:
                solution = method.solve(period.state(i))
            except SolverError:
                solution, method = Solution.empty(), self.runner.start(self.method, period.program)
            if not solution.contracts and not solution.stopped:
                solution = self.runner.run("dw", period.state(i)).solution
            if solution.stopped:
                raise Stopped
            if not solution.contracts:
                raise SolverError(f"the promise {promises[i]:.10g} is too near the edge to decide")
            period.solutions.append(solution)
        return period

    def _attained(self, period: Period) -> Floats:
        return np.array([period.program.slack(s.contracts, s.masses)[0] for s in period.solutions])

    def backward(self) -> None:
        assert self.horizon is not None
        periods, following, values = list[Period](), NOTHING, NOTHING
        for t in range(self.horizon, 0, -1):
            grid = self.model.grid
            promises = (
                self._opening(following)
                if t == 1
                else self._keepable(grid, following, f"in period {t}")
            )
            periods.insert(0, self._trace(promises, following, values))
            following, values = promises, self._attained(periods[0])
        self.periods = periods

    def iterate(self) -> None:
        kept = self.model.grid
        while len(fewer := self._keepable(kept, kept, "for ever")) < len(kept):
            kept = fewer
        opening = np.union1d(self._opening(kept), kept)
        # A few promises settle the level of s cheaply, and leave only its shape to the full grid.
        few = np.unique(kept[np.linspace(0, len(kept) - 1, _COARSE_PROMISES).round().astype(int)])
        values = 0 * kept
        if len(kept) > 2 * len(few):
            values = np.interp(kept, few, self._improve(few, few, 0 * few, 1e-3))
        self._improve(opening, kept, values, 0.01 * self.runner.options.tolerance, final=True)

    def _improve(
        self, promises: Floats, kept: Floats, values: Floats, tolerance: float, final: bool = False
    ) -> Floats:
        discount, own, before = self.model.discount, promises.searchsorted(kept), np.inf
        for _ in range(_MOST_ROUNDS):
            period = self._trace(promises, kept, values)
            attained = self._attained(period)
            if final:
                self.periods = [period]
            residual = abs(attained[own] - values).max() / period.program.row_units[0]
            if residual <= tolerance * (1 - discount) or before <= residual < 1e-9:
                break
            flow = attained - discount * period.transition() @ values
            values, before = policy_values([period], [flow], discount, True)[0][own], residual
        return values

    def certified(self, period: Period, stopped: bool) -> list[Outcome]:
        outcomes = []
        for i, solution in enumerate(period.solutions):
            outcome = self.runner.certify(self.method, period.state(i), solution)
            if outcome.certificate.status != "optimal" and not stopped:
                again = self.runner.run("dw", period.state(i))
                outcome = again if again.certificate.status == "optimal" else outcome
            period.solutions[i] = outcome.solution
            outcomes.append(outcome)
        return outcomes


def solve_repeated(
    problem: Problem, space: Space, chosen: Plan, runner: Runner
) -> tuple[dict[str, Any], float]:
    """The result's fields, and the time at which building ended."""
    solver = _Solver(Repeated(problem, space), chosen, runner)
    built, stopped = perf_counter(), False
    size = {"blocks": solver.guess.blocks, "variables": solver.guess.variables}
    fields: dict[str, Any] = {"method": solver.method, "size": size}
    try:
        solver.iterate() if solver.horizon is None else solver.backward()
    except _Unkeepable as reason:
        return fields | {"status": "infeasible", "message": str(reason)}, built
    except Stopped:
        stopped = True
        fields |= {"status": "stopped", "message": "Stopped before any whole policy was found."}
    if solver.periods:
        fields |= _described(
            solver, [solver.certified(p, stopped) for p in solver.periods], stopped
        )
    return fields | {"iterations": solver.rounds}, built


def _error_bounds(solver: _Solver, bounds: list[Floats]) -> tuple[list[Floats], float]:
    """Upper bounds on the true value at each period's promises, and the largest residual."""
    periods, discount = solver.periods, solver.model.discount
    later = periods if solver.horizon is None else periods[1:]
    residuals = [
        float((bound[after.promises.searchsorted(period.following)] - period.continuation).max())
        for period, after, bound in zip(periods, later, bounds[len(periods) - len(later) :])
    ]
    if solver.horizon is None:
        return [bounds[0] + discount * residuals[0] / (1 - discount)], residuals[0]
    excess = [0.0]
    for residual in residuals[::-1]:
        excess.insert(0, discount * (residual + excess[0]))
    return [bound + more for bound, more in zip(bounds, excess)], max(residuals, default=0.0)


def _described(solver: _Solver, outcomes: list[list[Outcome]], stopped: bool) -> dict[str, Any]:
    model, periods, forever = solver.model, solver.periods, solver.horizon is None
    problem, tolerance = model.problem, solver.runner.options.tolerance
    audits = [[audit for o in some if (audit := o.certificate.audit)] for some in outcomes]
    flows = [
        np.array([a.objective for a in some]) - model.discount * p.transition() @ p.continuation
        for p, some in zip(periods, audits)
    ]
    values = policy_values(periods, flows, model.discount, forever)
    bounds = [np.array([o.certificate.bound for o in some]) for some in outcomes]
    upper, residual = _error_bounds(solver, bounds)
    error = max(float(abs(high - low).max()) for high, low in zip(upper, values))
    every = [audit for some in audits for audit in some]
    scale = max(audit.scales[0] for audit in every)
    status = "feasible" if all(audit.passes(tolerance) for audit in every) else "approximate"
    if status == "feasible" and error <= tolerance * scale:
        status = "optimal"

    policies, states = [], []
    for t, (period, worth) in enumerate(zip(periods, values), 1):
        rows = [model.rows(period.program, s, t == solver.horizon) for s in period.solutions]
        policies.append((period.promises, rows))
        states += [
            {"period": None if forever else t, "promise": w, "value": s, "contract": contract}
            | {"expected": base.expectations(contract)}
            for w, s, contract in zip(period.promises.tolist(), worth.tolist(), rows)
        ]
    first, i = periods[0], int(periods[0].promises.searchsorted(solver.start))
    groups = {"pay": problem.choice.names, "action": problem.action.names}
    path = policies * problem.formulation.history if forever else policies
    return {
        "status": "stopped" if stopped and status != "optimal" else status,
        "message": "Stopped before the gap closed." * (stopped and status != "optimal"),
        "objective": float(values[0][i]),
        "bound": float(upper[0][i]) if np.isfinite(upper[0][i]) else None,
        "gap": max(float(upper[0][i] - values[0][i]), 0.0) if np.isfinite(upper[0][i]) else None,
        "objective_scale": float(scale),
        "bound_kind": "proved" if model.pay.proved else "numerical",
        "max_violation": max(audit.max_violation for audit in every),
        "contract": states[i]["contract"],
        "expected": states[i]["expected"],
        "agent_utility": float(audits[0][i].rows[1]),
        "principal_utility": float(values[0][i]),
        "multipliers": model.multipliers(first.state(i), first.solutions[i], audits[0][i]),
        "bellman_residual": max(residual, 0.0),
        "value_error": error,
        "break_even_promise": None if stopped else _break_even(solver),
        "policy": states,
        "distributions": distributions(path, solver.start, model.name, dict(groups)),
        "notes": _dropped(solver),
    }


def _break_even(solver: _Solver) -> float | None:
    outcome = solver.runner.run("dw", solver.periods[0].program.turned(0.0))
    audit = outcome.certificate.audit
    return audit.objective if audit and outcome.certificate.status == "optimal" else None


def _dropped(solver: _Solver) -> list[str]:
    grid, kept = solver.model.grid, solver.periods[0].following
    if solver.horizon is None and len(kept) < len(grid):
        return [
            f"{len(grid) - len(kept)} of the {len(grid)} promises cannot be kept, and were "
            f"dropped. Those from {kept[0]:.10g} to {kept[-1]:.10g} remain."
        ]
    short = [t for t, p in enumerate(solver.periods, 1) if not np.isin(grid, p.promises).all()]
    if solver.horizon is not None and short:
        return [
            f"In {len(short)} of the {solver.horizon} periods some promises cannot be kept, and "
            "were dropped. The policy lists those that remain."
        ]
    return []
