"""The way in for a program with a continuous action.

It is first solved with the agent's first-order condition alone. If no deviation pays under that
contract, the first-order approach is valid and the work is done. Otherwise the search starts
again from the same multipliers, which still bound the problem, and rules out the deviations.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.certificate.effort import EffortCertificate
from mhsolve.certificate.effort.audit import audit_locally
from mhsolve.errors import refusal
from mhsolve.program.effort.program import EffortProgram, EffortSolution
from mhsolve.program.program import Program
from mhsolve.solvers import Outcome
from mhsolve.solvers.effort.method import solve_class
from mhsolve.solvers.effort.search import Search
from mhsolve.solvers.effort.session import Session
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped

_MOST_LEADS = 10  # times that the certificate may send the search back
_SAME_VALUE = 10  # tolerances by which the first-order approach may claim more, and be valid
_RANK = ("failed", "approximate", "stopped", "feasible", "infeasible", "optimal")


def automatic(program: EffortProgram) -> str:
    return "dw" if program.outline.schedule is None else "hybrid"


def written_out(program: EffortProgram, runner: Runner) -> Program:
    raise refusal("grids.action", "a continuous action is not a linear program. Give it points.")


def solve(program: EffortProgram, method: str, runner: Runner) -> Outcome[EffortSolution]:
    """Where the units were far from what the contract delivers, it tries again in better ones."""
    outcome, units = _Attempt(program, method, runner).run()
    if units is not None and not outcome.solution.stopped:
        again, _ = _Attempt(replace(program, measured_units=units), method, runner).run()
        outcome = max(outcome, again, key=lambda own: _RANK.index(own.certificate.status))
    return outcome


class _Attempt:
    def __init__(self, program: EffortProgram, method: str, runner: Runner) -> None:
        self.program, self.method, self.runner = program, method, runner
        self.search = Search(program, runner.options.tolerance, runner.watch)
        self.local = Session(program, runner, is_global=False)
        self.session = Session(program, runner, is_global=True) if program.hidden else self.local
        self.claimed: float | None = None  # by the first-order approach

    def run(self) -> tuple[Outcome[EffortSolution], Any]:
        search, session, stopped = self.search, self.session, False
        try:
            self._solve()
            for _ in range(_MOST_LEADS):
                outcome = self._certified(False)
                if outcome.certificate.status not in ("optimal", "infeasible"):
                    self.runner.watch.check()
                if not self._follow(outcome):
                    break
            else:
                outcome = self._certified(False)
        except Stopped:
            session.offer(self.local.best)
            for node in sorted(search.columns, key=lambda node: -node.value)[:2]:
                session.offer(node.choice)
            outcome, stopped = self._certified(True), True
        found = outcome.certificate
        is_done = stopped or found.status in ("optimal", "infeasible") or found.blurred
        is_done |= session.is_narrow and found.status == "feasible" and not search.is_unfinished
        return outcome, None if is_done else self._better_units()

    def _solve(self) -> None:
        search, local, session = self.search, self.local, self.session
        solve_class(local, search, self.method)
        if session is local:
            return
        if local.best is not None:
            self.claimed = local.value
            session.stages = local.stages
            if session.offer(local.best, is_plainer=True):
                session.is_narrow = local.is_narrow  # then only its bound can be bettered
                if not local.is_narrow:
                    return
        elif search.finds_none:
            return
        self._deter()

    def _deter(self) -> None:
        self.search.restart(is_global=True)
        solve_class(self.session, self.search, self.method)

    def _follow(self, outcome: Outcome[EffortSolution]) -> bool:
        """Go on from a deviation or an action that only the certificate saw, if there is one."""
        found, search, session = outcome.certificate, self.search, self.session
        assert isinstance(found, EffortCertificate)
        if found.status in ("optimal", "infeasible") or found.blurred:
            return False
        if found.audit is not None and not found.audit.passes(session.tolerance):
            hills = [own.points for own in found.audit.temptations]
            search.narrow_hills = session.narrow_hills = np.vstack([search.narrow_hills, *hills])
            session.forget()
            self._deter()
            return True
        top = max(node.value for node in search.nodes)
        is_higher = found.bound - self.program.outline.offset > top + 3 * search.accuracy
        if found.lead is None or search.is_unfinished or not is_higher:
            return False
        if search.follow(found.lead, top) is None:
            return True
        search.restart(is_global=search.is_global)
        if search.is_global:
            solve_class(session, search, self.method)
        else:
            self._solve()
        return True

    def _certified(self, stopped: bool) -> Outcome[EffortSolution]:
        search, session, outline = self.search, self.session, self.program.outline
        solution = EffortSolution(session.best, search.mesh, stopped, iterations=search.solves)
        solution.gave_up = session.best is None and not stopped
        if self.method == "hybrid":
            solution.details["stages"] = session.stages
        else:
            solution.notes = sorted(session.notes | self.local.notes)
        outcome = self.runner.certify(self.method, self.program, solution)
        report = outcome.certificate.audit
        if self.claimed is not None and report is not None:
            claimed = max(self.claimed, report.net_objective)
            valid = claimed - report.net_objective <= _SAME_VALUE * session.tolerance * report.scale
            objective = report.objective if valid else claimed + outline.offset
            if valid or not stopped:
                solution.details["first_order_approach"] = {"objective": objective, "valid": valid}
        return outcome

    def _better_units(self) -> Any:
        """The size of what the best node delivers, if the program's units are far from it."""
        leader, used = self.search.leader, self.program.units
        choice = self.session.best or (leader and leader.choice) or self.search.last_choice
        report = audit_locally(self.program, choice, relaxed=True) if choice else None
        if report is None:
            return None
        delivered = report.local.statements[0].variation
        units = np.where(delivered > 0, delivered, used)
        return units if (abs(np.log10(units[1:] / used[1:])) > 1).any() else None
