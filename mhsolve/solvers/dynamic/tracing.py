"""One step solved at every node. The nodes of a state differ only in one right-hand side."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import SolverError
from mhsolve.program.dynamic.policy import Nodes
from mhsolve.program.dynamic.step import PROMISE, Moves, Step
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers.methods import Method
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped

ROUNDING = 6e-15  # of a value and its dual bound together, relative to the sizes of their terms
_NEGLECTED = 1e-4  # the share of the tolerance by which a method's bound may exceed its value


class Traced(NamedTuple):
    values: Floats  # (nodes,)
    margin: Floats  # (nodes,): twice as much as the dual bounds may exceed the values
    moves: Moves
    settled: bool  # false if a further step on the same program might do better
    solutions: Callable[[], list[Solution]]


class Tracer(Protocol):
    def step(self, step: Step) -> Traced:
        """Successive steps may differ only in the principal's continuation."""


class NodeByNode:
    """Moves the promise along its grid, while the method keeps its basis or its columns.

    If `careful`, a node whose own certificate falls short is solved afresh, in its own units.
    """

    def __init__(self, method: str, nodes: Nodes, runner: Runner, careful: bool) -> None:
        self.method, self.nodes, self.runner, self.careful = method, nodes, runner, careful

    def step(self, step: Step) -> Traced:
        self.runner.watch.work["node by node"] += 1
        solutions, values, margins = [], [], []
        method, current = None, None
        for state, promise in zip(self.nodes.state.tolist(), self.nodes.promise.tolist()):
            if method is None or state != current:
                method, current = (
                    self.runner.start(self.method, step.in_state(state).centred),
                    state,
                )
            program = step.at(state, promise)
            solution, gap, method = self._solved(method, program.centred)
            assert solution.multipliers is not None
            solutions.append(solution)
            values.append(program.slack(solution.contracts, solution.masses)[0])
            size = abs(values[-1]) + abs(solution.multipliers.prices[PROMISE] * promise)
            at_stake = min(abs(values[-1]), program.row_units[0])
            neglected = _NEGLECTED * self.runner.options.tolerance * at_stake
            margins.append(2 * (gap + neglected + ROUNDING * size))
        moves = step.moves(self.nodes.state, solutions)
        return Traced(np.array(values), np.array(margins), moves, True, lambda: solutions)

    def _solved(self, method: Method, program: Program) -> tuple[Solution, float, Method | None]:
        """The solution, its gap if that was measured, and the method if it is fit to go on."""
        runner, going_on = self.runner, True
        try:
            solution = method.solve(program)
        except SolverError:
            solution, going_on = Solution.empty(), False
        outcome = None
        if solution.contracts and self.careful and not solution.stopped:
            outcome = runner.certify(self.method, program, solution)
        unsound = outcome is not None and outcome.certificate.status != "optimal"
        if unsound or not (solution.contracts or solution.stopped):
            outcome = runner.run(self.method, program)
            solution = outcome.solution
        if solution.stopped:
            raise Stopped
        if not solution.contracts:
            promise = program.rhs[PROMISE]
            raise SolverError(f"the promise {promise:.10g} is too near the edge to decide")
        gap = 0.0
        if outcome and outcome.certificate.audit and np.isfinite(outcome.certificate.bound):
            gap = max(outcome.certificate.bound - outcome.certificate.audit.objective, 0.0)
        return solution, gap, method if going_on else None
