"""The audit of a policy: every node's contract, and the exact value of following them all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.audit import Audit, audit
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import Fault
from mhsolve.program import stakes
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.chain import Chain
from mhsolve.program.dynamic.policy import Period, Policy
from mhsolve.program.dynamic.step import PROMISE
from mhsolve.tolerances import CONSTANT_WEIGHT
from mhsolve.watch import Watch


@dataclass(frozen=True)
class PolicyAudit:
    """A node's violations have "node " before their kind, and (period, node) before `where`."""

    first: int  # the node at which the contract starts
    violations: list[Violation]
    audits: list[list[Audit]]  # by period and node, with the continuation left out
    chains: list[Chain]
    values: list[Floats]
    scales: list[Floats]  # the size of the terms in each value
    blur: float  # the greatest share of what is at stake that is rounding
    underflow: Fault | None
    value_error: float = np.inf  # the widest gap at any node
    residual: float = np.inf  # the most by which a step moves the guess
    break_even: float = np.nan  # −∞ if it is proved that there is none, and NaN if it is not known

    @property
    def objective(self) -> float:
        return np.nan if self.first < 0 else float(self.values[0][self.first])

    @property
    def scale(self) -> float:
        return float(self.scales[0][self.first])

    @property
    def max_violation(self) -> float:
        return max(violation.amount for violation in self.violations)


def audited(program: DynamicProgram, policy: Policy, watch: Watch) -> PolicyAudit:
    audits: list[list[Audit]] = []
    violations = []
    for t, period in enumerate(policy.periods):
        audits.append([])
        steps = period.programs(program.step(period.kept))
        for node, (step, solution) in enumerate(zip(steps, period.solutions)):
            watch.check("auditing the policy")
            audits[t].append(own := audit(step, solution.contracts, solution.masses))
            violations += [
                found._replace(kind=f"node {found.kind}", where=(t, node, *found.where))
                for place, found in enumerate(own.violations)
                if found.amount or not place
            ]
    if (first := policy.periods[0].nodes.find(*program.start)) is None:
        violations.append(Violation(np.inf, np.inf, "start"))

    chains = policy.chains(program)
    flows = [np.array([own.objective for own in some]) for some in audits]
    present_values = _valuation(program, chains)
    values = present_values(flows)
    terms = [np.array([own.scale for own in some]) for some in audits]
    # The value itself, and what the promise costs, count only enough to cover their rounding.
    levels = [abs(own) + _costs(period, own) for period, own in zip(policy.periods, values)]
    at_stake, rounded = present_values(terms), present_values(levels)
    every = [own for some in audits for own in some]
    blur = stakes.blur(np.concatenate(at_stake).max(), abs(np.concatenate(values)).max())
    return PolicyAudit(
        first=-1 if first is None else first,
        violations=sorted(violations, reverse=True),
        audits=audits,
        chains=chains,
        values=values,
        scales=[size + CONSTANT_WEIGHT * level for size, level in zip(at_stake, rounded)],
        blur=max(blur, *(own.blur for own in every)),
        underflow=next((s.underflow for own in every for s in own.statements if s.underflow), None),
    )


def _valuation(
    program: DynamicProgram, chains: list[Chain]
) -> Callable[[list[Floats]], list[Floats]]:
    """From each period's flows to its present values."""
    if program.horizon is None:
        for_ever = chains[0].valuation(program.discount)
        return lambda flows: [for_ever(flows[0])]

    def backward(flows: list[Floats]) -> list[Floats]:
        values = [np.zeros(0)]
        for chain, flow in zip(chains[::-1], flows[::-1]):
            values.append(flow + program.discount * chain.expected(values[-1]))
        return values[:0:-1]

    return backward


def _costs(period: Period, values: Floats) -> Floats:
    """The size of each promise times its price, as far as the neighbouring values bear that out."""
    state, promise, _ = period.nodes
    slopes = np.where(np.diff(state) == 0, abs(np.diff(values) / np.diff(promise)), 0.0)
    steepest = np.maximum(np.append(slopes, 0), np.append(0, slopes))[: len(values)]
    prices = [s.multipliers.prices[PROMISE] if s.multipliers else 0 for s in period.solutions]
    return np.fmin(np.abs(prices), steepest) * abs(promise)
