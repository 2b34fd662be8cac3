"""One solve: the best choice so far in the class that was asked for, and how it is judged."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.effort.audit import EffortAudit, audit_locally
from mhsolve.errors import SolverError
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram
from mhsolve.solvers import lottery
from mhsolve.solvers.effort.node import around_hills
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped

_SHARE = 0.1  # of the tolerance: a gain that is not worth having, or not worth deterring
_MOST_ROUNDS = 12  # of deviations, for given actions


class Session:
    def __init__(self, program: EffortProgram, runner: Runner, is_global: bool) -> None:
        """Unless `is_global`, the first-order condition stands for all of obedience."""
        self.program, self.runner, self.is_global = program, runner, is_global
        self.watch, self.tolerance = runner.watch, runner.options.tolerance
        self.narrow_hills: Floats = np.zeros((0, len(program.actions.names)))
        self.best: Choice | None = None
        self.value = -np.inf  # without the objective's level
        self.is_narrow = False  # whether the class has been searched apart from the bound's
        self.notes: set[str] = set()  # for a method that has no stages to show
        self.stages: list[dict[str, Any]] = []
        self._clock = perf_counter()

    def forget(self) -> None:
        self.best, self.value, self.is_narrow = None, -np.inf, False

    def audited(self, choice: Choice) -> EffortAudit | None:
        report = audit_locally(self.program, choice)
        if report is None or not self.is_global:
            return report
        return report.with_deviations(self.program, self.narrow_hills)

    def is_tempted(self, report: EffortAudit) -> bool:
        tempting = (v.relative for v in report.violations if v.kind == "deviation")
        return max(tempting, default=0.0) > _SHARE * self.tolerance

    def offer(self, choice: Choice | None, is_plainer: bool = False) -> bool:
        """Keep it if it is feasible and the best so far. A plainer one need only be as good."""
        if choice is None or (choice.terms is None) != (self.program.outline.schedule is None):
            return False
        report = self.audited(choice)
        if report is None or not report.passes(self.tolerance):
            return False
        margin = _SHARE * self.tolerance * report.scale
        if report.net_objective <= self.value + (-margin if is_plainer else margin):
            return False
        self.best, self.value = choice, report.net_objective
        return True

    def record(self, stage: str, detail: str, objective: float | None = None) -> None:
        if objective is None and self.best is not None:
            objective = self.value + self.program.outline.offset
        now, before = perf_counter(), self._clock
        self._clock = now
        self.stages.append(
            {"stage": stage, "detail": detail, "objective": objective, "seconds": now - before}
        )

    def at_actions(self, duals: Duals, method: str) -> Choice | None:
        """The best in its class that a method for lottery programs finds for just these actions."""
        tops, near, choice = [self.narrow_hills], list[Floats](), None
        for _ in range(_MOST_ROUNDS):
            slate = self.program.slate_for(duals, [*tops, *near], rivals=self.is_global)
            try:
                solution = lottery.solve(slate.program, method, self.runner).solution
            except SolverError:
                break
            if solution.stopped:
                raise Stopped
            if not solution.contracts:
                break
            report = self.audited(choice := slate.choice(solution))
            if report is None or choice.shadow is None or not self.is_tempted(report):
                break
            near = [choice.shadow.deviations[choice.shadow.nu > 0]]
            for i, tempting in enumerate(report.temptations):
                tops.append(tempting.points)
                near += around_hills(self.program.actions, choice.shadow[[i]], tempting.points)
        return choice
