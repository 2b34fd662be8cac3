"""What a policy is worth, exactly."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.models.repeated.model import NOTHING, Period
from mhsolve.solvers.dynamic.tracing import last_part_chances


def transition(period: Period) -> Floats:
    """The chance of each next promise, (promises, following)."""
    return last_part_chances(period.program, period.solutions)


def policy_values(
    periods: list[Period], flows: list[Floats], discount: float, forever: bool
) -> list[Floats]:
    """What following the periods' contracts is worth at each promise, given each one's flow."""
    if forever:
        (period,), (flow,) = periods, flows
        moves, kept = transition(period), period.promises.searchsorted(period.following)
        later = np.linalg.solve(np.eye(len(kept)) - discount * moves[kept], flow[kept])
        return [flow + discount * moves @ later]
    values, later = list[Floats](), NOTHING
    for period, flow, before in zip(periods[::-1], flows[::-1], [*periods[-2::-1], None]):
        values.insert(0, flow + discount * transition(period) @ later)
        if before is not None:
            later = values[0][period.promises.searchsorted(before.following)]
    return values
