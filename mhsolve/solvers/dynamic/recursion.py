"""Policy iteration, or backward induction if the horizon is finite, on keepable promises."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import SolverError
from mhsolve.models.moral_hazard.plain import AGENT, extreme
from mhsolve.models.repeated.model import NOTHING, Period, Repeated
from mhsolve.program.program import Program
from mhsolve.solvers.dynamic.tracing import Traced, Tracer, make_tracer
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped

_MOST_STEPS = 500


class UnkeepableError(Exception):
    """The message says which promise cannot be kept."""


class Recursion:
    """After `run`, or after it is stopped, `periods` holds the latest whole policy, if any."""

    def __init__(self, model: Repeated, method: str, runner: Runner) -> None:
        form = model.problem.formulation
        assert form.initial_promise is not None
        self.model, self.method, self.runner = model, method, runner
        self.start, self.horizon = form.initial_promise, form.periods
        for promise in model.grid[np.isclose(model.grid, self.start, 1e-14, 0)][:1]:
            self.start = float(promise)  # the same promise, but for rounding
        self.periods: list[Period] = []
        self.steps = 0
        self._reaches: dict[tuple[float, float], tuple[float, float]] = {}

    def run(self) -> None:
        if self.horizon is None:
            self._iterate()
        else:
            self._backward(self.horizon)

    def _reach(self, following: Floats) -> tuple[float, float]:
        """The least and the most that can be promised today, given what can be promised next."""
        if (key := (following[0], following[-1])) not in self._reaches:
            ends = np.unique(key)
            program, found = self.model.program(ends, 0 * ends), []
            for sign in (-1, 1):
                outcome = self.runner.run("dw", extreme(program, AGENT, sign))
                if outcome.solution.stopped:
                    raise Stopped
                if outcome.certificate.status != "optimal" or outcome.certificate.audit is None:
                    raise SolverError("it could not settle which promises can be kept")
                found.append(sign * outcome.certificate.audit.objective + 0.0)
            self._reaches[key] = found[0], found[1]
        return self._reaches[key]

    def _within(self, promises: Floats, following: Floats) -> Floats:
        low, high = self._reach(following)
        rounding = 1e-14 * max(abs(low), abs(high), abs(following).max())
        return promises[(promises >= low - rounding) & (promises <= high + rounding)]

    def _keepable(self, promises: Floats, following: Floats, when: str) -> Floats:
        if not len(kept := self._within(promises, following)):
            low, high = self._reach(following)
            raise UnkeepableError(
                f"No promise on the grid can be kept {when}: contracts could then deliver only "
                f"from {low:.10g} to {high:.10g}. Move the promise grid, or widen the pay range."
            )
        return kept

    def _opening(self, following: Floats) -> Floats:
        """The promises for the first period: the initial one, and those of the grid."""
        if not len(self._within(np.array([self.start]), following)):
            low, high = self._reach(following)
            raise UnkeepableError(
                f"initial_promise = {self.start:.10g} cannot be kept. The feasible range is from "
                f"{low:.10g} to {high:.10g}. Change it, or widen the pay range and promise grid."
            )
        return np.union1d(self._within(self.model.grid, following), [self.start])

    def _step(self, tracer: Tracer, program: Program, state: str) -> Traced:
        self.steps += 1
        self.runner.watch.check(f"{self.method}: {state}")
        return tracer.step(program)

    def _backward(self, horizon: int) -> None:
        periods, following, values = list[Period](), NOTHING, NOTHING
        for t in range(horizon, 0, -1):
            if t == 1:
                promises = self._opening(following)
            else:
                promises = self._keepable(self.model.grid, following, f"in period {t}")
            program = self.model.program(following, values)
            tracer = make_tracer(self.method, program, promises, self.runner)
            for _ in range(_MOST_STEPS):
                if (traced := self._step(tracer, program, f"period {t}")).settled:
                    break
            periods.insert(0, Period(promises, following, values, program, traced.solutions()))
            following, values = promises, traced.values
        self.periods = periods

    def _iterate(self) -> None:
        model, kept = self.model, self.model.grid
        while len(fewer := self._keepable(kept, kept, "for ever")) < len(kept):
            kept = fewer
        promises, values = np.union1d(self._opening(kept), kept), 0 * kept
        own, discount = promises.searchsorted(kept), model.discount
        tracer = make_tracer(self.method, model.program(kept, values), promises, self.runner)
        wanted = 0.01 * self.runner.options.tolerance * (1 - discount)
        residual, latest = np.inf, None
        try:
            for _ in range(_MOST_STEPS):
                program = model.program(kept, values)
                traced = self._step(
                    tracer, program, f"step {self.steps + 1}, residual {residual:.1e}"
                )
                latest, before = (values, program, traced), residual
                change = traced.values[own] - values
                residual = abs(change).max() / program.row_units[0]
                if traced.settled and (residual <= wanted or before <= residual < 1e-9):
                    break
                # The value of following this step's policy for ever.
                moves = np.eye(len(kept)) - discount * traced.chances[own]
                values = values + np.linalg.solve(moves, change)
        finally:
            if latest is not None:
                self.periods = [Period(promises, kept, *latest[:2], latest[2].solutions())]
