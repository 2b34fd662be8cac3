"""The one door to the SQP solver, SciPy's SLSQP.

SLSQP can claim success at an infeasible point, so its verdict is ignored: callers audit what it
returns. It is never given more equalities than variables, which it cannot take.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from mhsolve.arrays import Flags, Floats
from mhsolve.watch import Watch

STEPS, _ACCURACY = 200, 1e-12
# Inequalities are relaxed by this much. Rows that bind from both sides, as they do when types pool,
# otherwise leave SQP no interior to work in.
_GIVE = 1e-13


class SmoothProgram(NamedTuple):
    """Maximise row 0 within the bounds, with the other rows ≥ 0, or = 0 where marked."""

    rows: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]
    equal: Flags  # (rows,)
    low: Floats
    high: Floats


def maximise(
    program: SmoothProgram, start: Floats, watch: Watch, steps: int = STEPS
) -> tuple[Floats, Floats]:
    """The last point reached, and an estimate of each row's multiplier."""
    multipliers = np.eye(1, len(program.equal))[0]
    start = np.clip(start, program.low, program.high)
    if not (free := program.low < program.high).any():
        return start, multipliers
    equal = np.flatnonzero(program.equal[1:]) + 1
    unequal = np.flatnonzero(~program.equal[1:]) + 1
    signs = np.ones(len(unequal))
    if len(equal) >= free.sum():  # state each as two inequalities
        signs = np.concatenate([signs, np.ones(len(equal)), -np.ones(len(equal))])
        unequal, equal = np.concatenate([unequal, equal, equal]), equal[:0]
    low, high = program.low[free], program.high[free]

    def whole(z: Floats) -> Floats:
        point = start.copy()
        point[free] = np.minimum(np.maximum(z, low), high)
        return point

    @_remembering
    def rows(z: Floats) -> Floats:
        watch.check()
        watch.work["sqp point"] += 1
        values = program.rows(whole(z))
        return np.where(np.isfinite(values), values, -1e10)

    @_remembering
    def slopes(z: Floats) -> Floats:
        values = program.jacobian(whole(z))[:, free]
        return np.ascontiguousarray(np.where(np.isfinite(values), values, 0))

    constraints = [
        {"type": "eq", "fun": lambda z: rows(z)[equal], "jac": lambda z: slopes(z)[equal]},
        {
            "type": "ineq",
            "fun": lambda z: signs * rows(z)[unequal] + _GIVE,
            "jac": lambda z: signs[:, None] * slopes(z)[unequal],
        },
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that a step was clipped to the bounds
        found = minimize(
            lambda z: -rows(z)[0],
            start[free],
            jac=lambda z: -slopes(z)[0],
            method="SLSQP",
            bounds=Bounds(low, high),
            constraints=[c for c, held in zip(constraints, (equal, unequal)) if len(held)],
            options={"maxiter": steps, "ftol": _ACCURACY},
        )
    if not np.isfinite(found.x).all():
        return start, multipliers
    estimates = np.nan_to_num(found.multipliers) * np.append(np.ones(len(equal)), signs)
    np.add.at(multipliers, np.append(equal, unequal), estimates)
    return whole(found.x), multipliers


def _remembering(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """SLSQP asks for the objective and each kind of row separately, at the same point."""
    latest: dict[bytes, Floats] = {}

    def remembered(z: Floats) -> Floats:
        if (key := z.tobytes()) not in latest:
            latest.clear()
            latest[key] = function(z)
        return latest[key]

    return remembered
