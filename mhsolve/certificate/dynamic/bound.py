"""An upper bound on the value at every node.

Take any guess U of the values, and the dual bound of each node's step under U. If no bound exceeds
U by more than ε ≥ 0, the true value is at most the bound + δε/(1 − δ). A solver aims U a hair high
at each node, so that ε is 0 and a costly promise does not blur a cheap one.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.dynamic.audit import PolicyAudit
from mhsolve.certificate.proof import Proof
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Period, Policy

# Of the gap that the tolerance allows the cheapest node, which the cells' bounds may use up.
_PROOF_SHARE = 0.05


def upper_bounds(
    program: DynamicProgram,
    policy: Policy,
    possible: list[Flags | None],
    report: PolicyAudit,
    tolerance: float,
    proof: Proof,
) -> tuple[list[Floats], float]:
    """On the true value at every node of each period, and the largest residual.

    `possible` marks the next nodes that are not ruled out. A step that omits one bounds nothing.
    """
    least = min(scales.min(initial=np.inf) for scales in report.scales)
    proof.accuracy = _PROOF_SHARE * tolerance * least * program.impatience
    periods, discount, bounds = policy.periods, program.discount, []
    for period, needed in zip(periods, possible):
        if period.kept is None or needed is None or not (needed & ~period.kept).any():
            bounds.append(_step_bounds(program, period, proof))
        else:
            bounds.append(np.full(len(period.solutions), np.inf))

    if program.horizon is None:
        found = _residuals(program, periods[0], periods[0], bounds[0])
        excess = discount * found.max(initial=0) / (1 - discount)
        return [bounds[0] + excess], float(abs(found).max(initial=0))
    largest = 0.0
    for t in range(len(periods) - 2, -1, -1):
        found = _residuals(program, periods[t], periods[t + 1], bounds[t + 1])
        bounds[t] += discount * found.max(initial=0)
        largest = max(largest, float(abs(found).max(initial=0)))
    return bounds, largest


def _step_bounds(program: DynamicProgram, period: Period, proof: Proof) -> Floats:
    steps, bounds = period.programs(program.step(period.kept).valued(period.continuation)), []
    for step, solution in zip(steps, period.solutions):
        proof.watch.check("bounding the values")
        bounds.append(dual_bound(step, solution.multipliers, proof))
    return np.array(bounds)


def _residuals(program: DynamicProgram, period: Period, after: Period, bounds: Floats) -> Floats:
    """By how much the bounds on the nodes that may follow exceed what this period took them for."""
    assert period.kept is not None
    guess = 0.0 if period.continuation is None else period.continuation
    missing = ~after.nodes.on_grid(program, np.ones(len(bounds), bool))
    return np.where(missing, np.inf, after.nodes.on_grid(program, bounds) - guess)[period.kept]
