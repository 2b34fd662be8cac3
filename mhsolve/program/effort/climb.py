"""Climb several hills at once in the unit cube, by quadratics fitted to a shrinking stencil.

It needs no derivative. At a kink or an edge the quadratic fails, and the stencil is halved instead.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints

_MOST_STEPS = 120
_SMALLEST = 1e-13  # radius
_SHRINK = 16  # the most, in one step


@cache
def _stencil(dims: int) -> tuple[Floats, Floats]:
    """Its points (s, dims), and the map from values there to a gradient and a Hessian."""
    points = np.array(list(itertools.product((0.0, -1.0, 1.0), repeat=dims)))
    squares = (points[:, :, None] * points[:, None] / 2).reshape(len(points), -1)
    return points, np.linalg.pinv(np.hstack([np.ones((len(points), 1)), points, squares]))[1:].T


def _summit(values: Floats, low: Floats, high: Floats) -> tuple[Floats, Flags]:
    """The step to the top of each fitted quadratic within limits, and whether it has a top."""
    dims = low.shape[1]
    finite: Any = np.isfinite(values).all(1)
    fit = np.where(finite[:, None], values - values[:, :1], 0.0) @ _stencil(dims)[1]
    gradient, bend = fit[:, :dims], -fit[:, dims:].reshape(-1, dims, dims)
    if dims == 1:
        concave = bend[:, 0] > 0
        return np.where(concave, gradient / bend[:, 0], 0).clip(low, high), concave[:, 0]
    bends = np.linalg.eigvalsh(bend)
    concave = bends[:, 0] > 1e-12 * bends[:, -1].clip(1e-280)
    bend[~concave] = np.eye(dims)
    step, held = np.zeros(low.shape), np.zeros(low.shape, bool)
    for _ in range(dims):  # a variable that passes a limit is held there
        system = np.where(held[..., None], np.eye(dims), bend)
        wanted = np.linalg.solve(system, np.where(held, step, gradient)[..., None])[..., 0]
        step = wanted.clip(low, high)
        held |= step != wanted
    return step, concave


def climb(
    heights: Callable[[Ints, Floats], Floats],
    starts: Floats,
    radius: Floats,
    is_done: Callable[[Ints, Floats, Floats], Flags],
) -> tuple[Floats, Floats]:
    """The highest point met on each hill (n, dims), and its height.

    `heights(hills, points)` takes points (hills, s, dims). `is_done(hills, heights, spreads)` is
    told how much the heights vary over each stencil.
    """
    stencil = _stencil(starts.shape[1])[0]
    best, guess, radius = starts.copy(), starts.copy(), radius.copy()
    top, live = np.full(len(starts), -np.inf), np.arange(len(starts))
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        r, tried = radius[live, None], guess[live]
        centre = np.minimum(np.maximum(tried, r), 1 - r)
        points = (centre[:, None] + r[:, None] * stencil).clip(0, 1)
        if (centre != tried).any():
            points = np.concatenate([points, tried[:, None]], axis=1)
        values = heights(live, points)
        at_guess, around = (
            values[:, -1 if points.shape[1] > len(stencil) else 0],
            values[:, : len(stencil)],
        )
        highest, trusted = values.max(1), at_guess >= top[live]
        better = highest > top[live]
        best[live[better]] = points[better, values[better].argmax(1)]
        top[live[better]] = highest[better]

        step, concave = _summit(
            around, np.maximum(-centre / r, -2), np.minimum((1 - centre) / r, 2)
        )
        summit, fitted = (centre + r * step).clip(0, 1), trusted & concave
        stride = abs(summit - tried).max(1) / r[:, 0]
        moved = better & (highest > at_guess)
        guess[live] = np.where(fitted[:, None], summit, best[live])
        factor = np.where(fitted, stride.clip(1 / _SHRINK, 2), np.where(moved & trusted, 2, 0.5))
        radius[live] = np.minimum(r[:, 0] * factor, 0.25)
        spread = top[live] - around.min(1)
        live = live[~is_done(live, top[live], spread) & (radius[live] > _SMALLEST)]
    return best, top
