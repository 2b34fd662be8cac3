"""`lagrangian`: the iteration of Shen, Kubler, Yang and Zhou (2025), for the general program.

Each iteration maximises the Lagrangian, over the grid (their Algorithm 1) or by the first-order
condition (Algorithm 2), and moves every multiplier against its row's slack at that maximiser. The
step-weighted frequencies of the late maximisers approach the optimal lottery.

That average is only nearly feasible, so by default `dw` finishes from its multipliers.
"""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.options import SolverOptions
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers.decomposition.method import DantzigWolfe
from mhsolve.solvers.lagrangian.responder import Responder
from mhsolve.solvers.lagrangian.visits import Visits
from mhsolve.watch import Stopped, Watch

_TRACED_CELLS = 8


class LagrangianIteration:
    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        self.options, self.watch = options, watch

    def solve(self, program: Program) -> Solution:
        self.program, self.stages = program, list[dict[str, Any]]()
        self._clock = perf_counter()
        average = self._iterate()
        self._record("iteration", f"average of {average.iterations:,} steps", average)
        solution = average
        if not self.options.lagrangian.raw and not average.stopped:
            solution = self._finish(average)
        solution.iterations, solution.final = average.iterations, solution is average
        solution.details = average.details | {"stages": self.stages}
        return solution

    def _record(self, stage: str, detail: str, solution: Solution) -> None:
        now, value = perf_counter(), None
        if solution.contracts:
            value = self.program.slack(solution.contracts, solution.masses)[0]
        seconds, self._clock = now - self._clock, now
        self.stages.append(
            {"stage": stage, "detail": detail, "objective": value, "seconds": seconds}
        )

    def _steps(self) -> tuple[int, float, float, float]:
        """Iterations, offset, decay and window: the user's, or else the rule's own."""
        options, program = self.options.lagrangian, self.program
        if options.scaling == "distance":  # the paper's, from the spacing of the action grid
            gaps = [
                np.diff(np.unique(f.positions[:, 0]))
                for f in program.families
                if f.positions is not None
            ]
            spacing = float(np.concatenate([*gaps, [1.0]]).min())
            defaults = (round(100 / spacing), spacing**-2, 0.8, 0.05)
        else:
            constrained = sum(len(f.action) for f in program.families if f.local.count)
            defaults = (int(np.clip(20 * constrained, 1000, 50_000)), 10.0, 0.7, 0.25)
        given = (options.iterations, options.offset, options.decay, options.window)
        iterations, offset, decay, window = (d if g is None else g for g, d in zip(given, defaults))
        return int(iterations), offset, decay, window

    def _iterate(self) -> Solution:
        program, options, watch = self.program, self.options.lagrangian, self.watch
        iterations, offset, decay, window = self._steps()
        automatic = options.scaling == "auto"
        responder, visits = Responder(program, options), Visits(program)
        prices = self._starting_prices()
        floor = np.where(program.equal, -np.inf, 0.0)
        rate = program.natural_prices / program.row_units if automatic else np.ones(len(prices))
        rate[0], cap = 0, program.row_units if automatic else np.inf
        if automatic:  # many rows pull on the same bundle, and must share its step
            rate /= max(1, program.families[0].coupling.shape[1] / 4)
        trace: list[tuple[float, Floats, int, Floats]] = []
        first_counted, k = iterations - max(1, round(window * iterations)), 0
        try:
            for k in range(1, iterations + 1):
                step = options.step * (k + offset) ** -decay
                value, chosen, slack = responder.respond(prices)
                if k > first_counted:
                    visits.add(chosen, step)
                if options.trace and chosen:
                    trace.append((value, prices, chosen[0][0], chosen[0][1][:_TRACED_CELLS, 0]))
                responder.punish(step, decay)
                prices = np.maximum(
                    prices - step * rate * np.minimum(np.maximum(slack, -cap), cap), floor
                )
                if watch.expired():
                    raise Stopped
                if k % 256 == 0:
                    watch.activity = f"lagrangian: iteration {k:,} of {iterations:,}"
        except Stopped:
            visits.add(chosen, step)
        solution = Solution(*visits.average(), responder.multipliers(prices), iterations=k)
        solution.stopped = k < iterations
        if options.trace:
            solution.details["trace"] = self._traced(trace)
        return solution

    def _starting_prices(self) -> Floats:
        program, options = self.program, self.options.lagrangian
        prices = program.starting_prices / max(1, np.count_nonzero(program.starting_prices) - 1)
        if options.start is not None:
            prices = np.full(len(prices), options.start)
        return np.append(1.0, prices[1:])

    def _traced(self, trace: list[tuple[float, Floats, int, Floats]]) -> dict[str, Any]:
        return {
            "dual_value": [value for value, _, _, _ in trace],
            "prices": [prices[1 : 1 + _TRACED_CELLS].tolist() for _, prices, _, _ in trace],
            "action": [self.program.block(block).action for _, _, block, _ in trace],
            "choices": [x.tolist() for _, _, _, x in trace],
        }

    def _finish(self, average: Solution) -> Solution:
        program, start = self.program, average.multipliers
        assert start is not None
        start = start.copy()
        if program.one_block:
            start.own_prices = np.tile(start.prices, (program.blocks, 1))
        finished = DantzigWolfe(program, self.options, self.watch).solve(program, start=start)
        self._record("dw", "from the iteration's multipliers", finished)
        if finished.stopped and not finished.contracts:
            return replace(average, stopped=True)
        finished.notes.append(
            "The iteration's average is only nearly feasible, so lagrangian handed its multipliers "
            "over to dw. The stages show what each reached."
        )
        return finished
