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
from mhsolve.methods.watch import Watch


class SmoothProgram(NamedTuple):
    """Maximise row 0 within the bounds, with the other rows ≥ 0, or = 0 where marked."""

    evaluate: Callable[[Floats], tuple[Floats, Floats]]  # z to the rows and their Jacobian
    equal: Flags  # (rows,)
    low: Floats
    high: Floats


def maximise(
    program: SmoothProgram, start: Floats, watch: Watch, steps: int = 300
) -> tuple[Floats, Floats]:
    """The last point reached, and an estimate of each row's multiplier."""
    multipliers = np.eye(1, len(program.equal))[0]
    start = np.clip(start, program.low, program.high)
    if not (program.low < program.high).any():
        return start, multipliers
    equal = np.flatnonzero(program.equal[1:]) + 1
    unequal = np.flatnonzero(~program.equal[1:]) + 1
    signs = np.ones(len(unequal))
    if len(equal) >= len(start):  # state each as two inequalities
        signs = np.concatenate([signs, np.ones(len(equal)), -np.ones(len(equal))])
        unequal, equal = np.concatenate([unequal, equal, equal]), equal[:0]
    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def at(z: Floats) -> tuple[Floats, Floats]:
        if (key := z.tobytes()) not in latest:
            watch.check()
            latest.clear()
            rows, jacobian = program.evaluate(np.clip(z, program.low, program.high))
            latest[key] = (
                np.where(np.isfinite(rows), rows, -1e10),
                np.nan_to_num(jacobian, False, 0, 0, 0),
            )
        return latest[key]

    constraints = [
        {"type": "eq", "fun": lambda z: at(z)[0][equal], "jac": lambda z: at(z)[1][equal]},
        {
            "type": "ineq",
            "fun": lambda z: signs * at(z)[0][unequal],
            "jac": lambda z: signs[:, None] * at(z)[1][unequal],
        },
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that a step was clipped to the bounds
        found = minimize(
            lambda z: -at(z)[0][0],
            start,
            jac=lambda z: -at(z)[1][0],
            method="SLSQP",
            bounds=Bounds(program.low, program.high),
            constraints=[c for c, rows in zip(constraints, (equal, unequal)) if len(rows)],
            options={"maxiter": steps, "ftol": 1e-13},
        )
    if not np.isfinite(found.x).all():
        return start, multipliers
    estimates = np.nan_to_num(found.multipliers) * np.append(np.ones(len(equal)), signs)
    np.add.at(multipliers, np.append(equal, unequal), estimates)
    return np.clip(found.x, program.low, program.high), multipliers
