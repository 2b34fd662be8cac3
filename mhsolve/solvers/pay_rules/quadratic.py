"""Many small quadratic programs, solved side by side:

    maximise  gain · x − ½ x · curvature · x   subject to   slack + x @ slopes ≥ 0.

This is Lawson and Hanson's active-set method, applied to the dual. Each pass solves with the active
rows held as equations. It drops one whose multiplier turns negative, or adds the most violated.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints

NONE = -1  # an empty place among the active rows
# An active row gives way by this times its multiplier, so that rows may depend on one another.
# Row 0 does not.
_GIVE = 1e-14
_SATISFIED = 1e-12
_PASSES = 6  # for each variable, at most


def maximise(
    curvature: Floats, gain: Floats, slopes: Floats, slack: Floats, active: Ints
) -> tuple[Floats, Ints, Floats]:
    """The solutions (n, v), their active rows (n, v + 1), and the multipliers of those.

    curvature is (n, v, v) and positive definite, slopes (n, v, rows) and slack (n, rows). The last
    row must be all zeros, since `NONE` points at it. `active` is a first guess.
    """
    count, size = gain.shape
    x, active, mu = np.zeros((count, size)), active.copy(), np.zeros(active.shape)
    live, places = np.arange(count), np.arange(size, 2 * size + 1)
    for _ in range(_PASSES * size):
        rows, each = active[live], np.arange(len(live))
        normals = slopes[each[:, None], :, rows]
        system = np.zeros((len(live), 2 * size + 1, 2 * size + 1))
        system[:, :size, :size] = curvature[live]
        system[:, :size, size:], system[:, size:, :size] = -normals.swapaxes(1, 2), normals
        system[:, places, places] = np.where(rows == NONE, 1, np.where(rows == 0, 0, _GIVE))
        sides = np.concatenate([gain[live], -slack[each[:, None], rows]], axis=1)
        solved = _solve(system, sides)
        x[live], wanted, old = solved[:, :size], solved[:, size:], mu[live]

        reach = np.where(wanted < 0, old / (old - wanted), 2.0)
        step = reach.min(1, keepdims=True, initial=1)
        dropped = reach <= step
        mu[live] = np.where(dropped, 0, np.maximum(old + step * (wanted - old), 0))
        left = slack + (solved[:, None, :size] @ slopes)[:, 0]
        left[each[:, None], rows] = 0
        worst, place, dropping = left.argmin(1), rows.argmin(1), dropped.any(1)
        adding = ~dropping & (left[each, worst] < -_SATISFIED) & (rows[each, place] == NONE)
        rows[dropped] = NONE
        rows[adding, place[adding]] = worst[adding]
        active[live] = rows
        if not (going := adding | dropping).any():
            break
        if not going.all():
            live, slopes, slack = live[going], slopes[going], slack[going]
    return x, active, mu


def _solve(systems: Floats, sides: Floats) -> Floats:
    try:
        return np.linalg.solve(systems, sides[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one singular system must not stop the rest
        systems[~(abs(np.linalg.det(systems)) > 0)] = np.eye(sides.shape[1])
        return np.linalg.solve(systems, sides[..., None])[..., 0]
