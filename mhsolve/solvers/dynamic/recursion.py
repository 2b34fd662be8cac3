"""Policy iteration, or backward induction if the horizon is finite, on keepable promises.

Each node's value is aimed a small margin high, so that no dual bound exceeds it. The certificate
then needs no allowance that is common to all nodes.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.errors import NotApplicableError, SolverError
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.chain import Chain
from mhsolve.program.dynamic.policy import Limits, Nodes, Period, Policy
from mhsolve.program.dynamic.step import Step
from mhsolve.solvers.dynamic import frontier
from mhsolve.solvers.dynamic.reach import Reach, reach
from mhsolve.solvers.dynamic.tracing import NodeByNode, Traced, Tracer
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped

_MOST_STEPS = 200
SMALL_LP = 2_000_000  # nonzeros, where one LP serves every promise of a state by warm starts
_MOST_ROUGH_STEPS, _ROUGH = 15, 1e-5  # of a first guess, and the change at which it will do
_ROUGH_LP, _WIDEST_STRIDE = 40_000, 25  # its grid is thinned toward these nonzeros, but only so far
_NOTHING = 1e-25  # of the largest value. One that tends to 0 would otherwise never get there
_MOST_STALLS = 3  # steps that solve every node, yet do not halve the least residual so far
_NOISE = 1e5  # margins. A residual that stalls above this is the policy changing, not rounding


class _Stage(NamedTuple):
    """What is known of a period before it is solved."""

    following: Flags | None
    nodes: Nodes
    ends: Floats


class Recursion:
    def __init__(self, program: DynamicProgram, method: str, runner: Runner) -> None:
        self.program, self.method, self.runner = program, method, runner
        self.steps = 0
        self._limits: list[Limits] = []
        self._stages: list[_Stage] | None = None  # from the last period back
        self._values: Floats | None = None  # where the last policy iteration ended
        self._tracer: tuple[Step, Nodes, Tracer] | None = None

    def run(self, careful: bool) -> Policy:
        """A `careful` run certifies each node by itself, and starts where the last run ended."""
        self._careful, self._tracer = careful, None
        policy = Policy([], self._limits, stopped=True)
        with suppress(Stopped):
            if self._stages is None:
                self._stages = self._keepable()
            if self._stages and self.program.horizon is None:
                self._iterate(self._stages[0], policy)
            elif self._stages:
                policy.periods = self._backward(self._stages)
            policy.stopped = False
        return policy

    def _keepable(self) -> list[_Stage]:
        """Empty if the first promise cannot be kept."""
        program, horizon = self.program, self.program.horizon
        following = program.every_node if horizon is None else None
        stages: list[_Stage] = []
        found: Reach | None = None
        while True:
            if found is None:
                found = reach(program, following, self.runner)
            self._limits.append(found.limits)
            same = following is not None and bool((found.kept == following).all())
            opening = same if horizon is None else len(self._limits) == horizon
            if opening and not found.can_start:
                return []
            if opening or horizon is not None:
                nodes = Nodes.kept(program, found.kept, opening)
                stages.append(_Stage(following, nodes, found.ends))
            if opening:
                return stages
            following, found = found.kept, found if same else None

    def _traced(self, stage: _Stage, continuation: Floats | None, activity: str) -> Traced:
        self.steps += 1
        self.runner.watch.check(f"{self.method}: {activity}")
        step, nodes = self.program.step(stage.following), stage.nodes
        known = self._tracer
        if not (known and known[0] is step and np.array_equal(known[1].target, nodes.target)):
            quick = self.method == "dw" and not self._careful and frontier.suits(step)
            known = step, nodes, self._new_tracer(nodes, quick)
        self._tracer, valued = known, step.valued(continuation)
        try:
            return known[2].step(valued)
        except frontier.GaveUp:
            self._tracer = step, nodes, self._new_tracer(nodes, quick=False)
            return self._tracer[2].step(valued)

    def _new_tracer(self, nodes: Nodes, quick: bool) -> Tracer:
        if quick:
            return frontier.FrontierTracer(nodes, self.runner, self.program.impatience)
        return NodeByNode(self.method, nodes, self.runner, self._careful)

    def _backward(self, stages: list[_Stage]) -> list[Period]:
        periods, values = list[Period](), None
        for stage in stages:
            if not len(stage.nodes.state):  # every contract ends before this period
                periods.append(Period(stage.nodes, [], stage.following, values, stage.ends))
                values = 0.0 * self.program.every_node
                continue
            for _ in range(_MOST_STEPS):
                traced = self._traced(stage, values, f"period {len(stages) - len(periods)}")
                if traced.settled:
                    break
            solutions = traced.solutions()
            periods.append(Period(stage.nodes, solutions, stage.following, values, stage.ends))
            values = stage.nodes.on_grid(self.program, traced.values + traced.margin)
        return periods[::-1]

    def _first_guess(self, stage: _Stage) -> Floats:
        """Where each node would search a range by itself, the values on a grid save most steps."""
        program, nodes, step = self.program, stage.nodes, self.program.step(stage.following)
        values = np.zeros(len(nodes.state))
        if not step.program.continuous or frontier.suits(step):
            return values
        stride = min(1 + step.program.nonzeros // (_ROUGH_LP * program.states), _WIDEST_STRIDE)
        small = frontier.scanned(step, stride).program.nonzeros <= SMALL_LP * program.states
        tracer = NodeByNode("lp" if small else "dw", nodes, self.runner, careful=False)
        with suppress(SolverError, NotApplicableError):  # the grid may not keep every promise
            for _ in range(_MOST_ROUGH_STEPS):
                self.runner.watch.work["rough step"] += 1
                valued = step.valued(nodes.on_grid(program, values))
                traced = tracer.step(frontier.scanned(valued, stride))
                chain = Chain(traced.moves, len(values), nodes.target, program.every_node.size)
                change = chain.valuation(program.discount)(traced.values - values)
                values = values + change
                if abs(change).max() <= _ROUGH * np.ptp(values):
                    break
        return values

    def _iterate(self, stage: _Stage, policy: Policy) -> None:
        """Leaves the latest whole policy in `policy`, even if it is stopped."""
        program, nodes = self.program, stage.nodes
        count, targets = len(nodes.state), program.every_node.size
        values = self._first_guess(stage) if self._values is None else self._values
        latest, least, stalls = None, np.inf, 0
        try:
            for _ in range(_MOST_STEPS):
                guess = nodes.on_grid(program, values)
                traced = self._traced(stage, guess, f"step {self.steps + 1}")
                latest, self._values = (guess, traced), values
                change = traced.values + traced.margin - values
                nothing = _NOTHING * abs(traced.values).max()
                residual = np.where(abs(change) <= nothing, 0, abs(change) / traced.margin).max()
                if traced.settled and least / 2 < residual and least < _NOISE:
                    stalls += 1
                if (traced.settled and residual <= 0.5) or stalls == _MOST_STALLS:
                    break
                least = min(least, residual) if traced.settled else least
                # The value of following this step's policy for ever.
                chain = Chain(traced.moves, count, nodes.target, targets)
                values = values + chain.valuation(program.discount)(change)
                values[abs(values) <= nothing] = 0
        finally:
            if latest is not None:
                guess, traced = latest
                solutions = traced.solutions()
                policy.periods = [Period(nodes, solutions, stage.following, guess, stage.ends)]
