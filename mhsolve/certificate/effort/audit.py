"""The audit of a lottery program, with the slope at each recommendation and every deviation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Audit, audit
from mhsolve.certificate.effort.deviations import hidden_temptation
from mhsolve.certificate.verdict import Violation
from mhsolve.program.effort.agent import Temptations
from mhsolve.program.effort.program import Choice, EffortProgram, Slate
from mhsolve.program.solution import Solution
from mhsolve.watch import Watch


@dataclass(frozen=True)
class EffortAudit:
    slate: Slate
    solution: Solution  # of the slate's program
    local: Audit  # of that, with only the first-order condition for obedience
    temptations: list[Temptations]  # for each contract, if they were sought
    bound: float = np.inf

    @property
    def objective(self) -> float:
        return self.local.objective

    @property
    def net_objective(self) -> float:
        """Without the level of the outline's objective."""
        return self.local.net_objective + self.slate.lift

    @property
    def scale(self) -> float:
        return self.local.scale

    def stake(self, position: int) -> float:
        """What the agent's gain from a deviation is judged against."""
        return float(self.local.statements[position].stakes[0])

    @property
    def violations(self) -> list[Violation]:
        found = [
            Violation(own.worst / self.stake(i), own.worst, "deviation", (i,))
            for i, own in enumerate(self.temptations)
            if own.worst > 0
        ]
        return sorted([*self.local.violations, *found], reverse=True)

    @property
    def max_violation(self) -> float:
        return max(violation.amount for violation in self.violations)

    def passes(self, tolerance: float) -> bool:
        return self.violations[0].relative <= tolerance

    def with_deviations(self, program: EffortProgram, also: Floats | None = None) -> EffortAudit:
        if not program.hidden:
            return self
        offers = map(self.slate.offer, self.solution.contracts)
        found = [program.agent.temptations(x, self.stake(i), also) for i, x in enumerate(offers)]
        return replace(self, temptations=found)


def audit_locally(
    program: EffortProgram, choice: Choice, relaxed: bool = False
) -> EffortAudit | None:
    """None if an action may not be recommended. If `relaxed`, any class of contract passes."""
    if not program.actions.may_recommend(choice.told):
        return None
    slate = program.slate(choice.told, choice.setting, choice.told[:0])
    if slate.blocks.min() < 0:
        return None
    contracts = [contract._replace(block=i) for i, contract in enumerate(choice.contracts)]
    solution = Solution(contracts, choice.masses, None, terms=choice.terms)
    own = slate.program
    if relaxed:
        own = replace(own, one_block=False, sure_choice=False, schedule=None)
    return EffortAudit(slate, solution, audit(own, contracts, choice.masses, choice.terms), [])


def audit_fully(
    program: EffortProgram, choice: Choice, tolerance: float, watch: Watch
) -> EffortAudit | None:
    """With every deviation that a scan finds, and on one range any that lies between its points."""
    if (report := audit_locally(program, choice)) is None:
        return None
    report = report.with_deviations(program)
    for i, found in enumerate(report.temptations if len(program.actions.ranges) == 1 else ()):
        offer, stake = report.slate.offer(report.solution.contracts[i]), report.stake(i)
        if found.worst <= (enough := tolerance * stake):
            report.temptations[i] = (
                hidden_temptation(program.agent, offer, stake, enough, watch) or found
            )
    return report
