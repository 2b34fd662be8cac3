"""The certificate of a repeated contract, which covers every state and promise.

audit    from below: each node's contract is audited, and the policy is then valued exactly
bound    from above: dual bounds on each node's step, under a guess of the values
reach    a promise may be left out only if dual bounds show that no contract delivers it
saving   the multipliers as plain data
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mhsolve.certificate import lottery
from mhsolve.certificate.dynamic.audit import PolicyAudit, audited
from mhsolve.certificate.dynamic.bound import upper_bounds
from mhsolve.certificate.dynamic.reach import possible_nodes
from mhsolve.certificate.dynamic.saving import restored, saved
from mhsolve.certificate.proof import Proof
from mhsolve.certificate.verdict import Certificate, Violation, verdict
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Policy
from mhsolve.watch import Watch

__all__ = ["certify", "restored", "saved"]


class _Node(NamedTuple):
    """What the verdict needs to know of one node."""

    objective: float
    scale: float
    violations: list[Violation]
    max_violation: float


def certify(
    program: DynamicProgram, policy: Policy, tolerance: float, watch: Watch | None = None
) -> Certificate[PolicyAudit]:
    """With a `watch`, it raises Stopped if time is up before the audit ends."""
    watch = watch or Watch()
    proof = Proof(0.0, watch)
    if policy.stopped and not policy.periods:
        return verdict(None, np.inf, True, tolerance, stopped=True)
    possible, can_start = possible_nodes(program, policy.limits, proof)
    if not policy.periods:
        return verdict(None, np.inf if can_start else -np.inf, proof.proved, tolerance)

    report = audited(program, policy, watch)
    upper, residual = upper_bounds(program, policy, possible, report, tolerance, proof)
    low, high, scale = (np.concatenate(x) for x in (report.values, upper, report.scales))
    # The policy is as good as its worst node: the one that most beats its bound, or falls short.
    gaps = np.nan_to_num((high - low) / np.maximum(scale, np.finfo(float).tiny), nan=np.inf)
    worst = gaps.argmin() if gaps.min() < -tolerance else gaps.argmax()
    stopped = policy.stopped or watch.expired()
    node = _Node(low[worst], scale[worst], report.violations, report.max_violation)
    judged: Certificate[Any] = verdict(
        node, high[worst], proof.proved, tolerance, stopped, blur=report.blur
    )
    if report.underflow is not None:
        judged = replace(judged, status="approximate", refusal=report.underflow, blurred=True)

    report = replace(report, value_error=float(abs(high - low).max()), residual=residual)
    if abs(gaps[worst]) <= math.sqrt(tolerance):  # the guess that it rests on is all but right
        report = replace(report, break_even=_break_even(program, policy, tolerance))
    bound = float(high[report.first])
    gap = max(bound - report.objective, 0.0)
    if judged.status == "feasible" and gap <= tolerance * report.scale and not judged.remark:
        judged = replace(judged, remark=_ELSEWHERE)
    return replace(judged, audit=report, bound=bound, gap=gap)


_ELSEWHERE = "The gap is closed at the initial promise, but not at every other: see value_error."


def _break_even(program: DynamicProgram, policy: Policy, tolerance: float) -> float:
    if policy.break_even is None:
        return math.nan
    found = lottery.certify(policy.breaking_even(program), policy.break_even, tolerance)
    if found.status == "optimal" and found.audit is not None:
        return found.audit.objective
    return -math.inf if found.status == "infeasible" else math.nan
