"""Newton's method for many smooth cells at once: a bracketed root, and a quadratic model."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.cells.batch import Cells, Terms, heights, select
from mhsolve.program.space import Box, Space


def find_root(terms: Terms, x: Floats, axis: int, low: Floats, high: Floats) -> Floats:
    """Solve the first-order condition on one axis: Newton's method, kept inside a bracket."""
    space = terms[0][0].space
    x = space.inside(x)
    todo, now = np.arange(len(x)), x[:, axis].copy()
    fixed = {name: x[:, i, None] for i, name in enumerate(space.names) if i != axis}
    for _ in range(100):
        slope = bend = np.zeros(len(todo))
        for payoff, weights, variants in terms:
            values = {name: column[variants] for name, column in payoff.arguments.items()} | fixed
            values[space.names[axis]] = now[:, None]
            slope = slope + (weights * payoff.slopes[(axis,)](values)).sum(1)
            bend = bend + (weights * payoff.bends[axis, axis](values)).sum(1)
        rising = slope > 0
        low, high = np.where(rising, now, low), np.where(rising, high, now)
        step = -slope / bend
        trusted = (now + step >= low) & (now + step <= high) & (bend < 0) & (bend > -np.inf)
        # Newton's error squares, so a step this small leaves none. Measure it from the nearer end.
        room = np.minimum(now - space.low[axis], space.high[axis] - now)
        moving = np.where(trusted, abs(step) > 3e-8 * room, high - low > 1e-16 * room)
        following = np.where(trusted, now + step, (low + high) / 2)
        moving &= following != now
        x[todo, axis] = now = following
        count = np.count_nonzero(moving)
        if count == 0:
            break
        if count < len(todo) / 4:
            keep = np.flatnonzero(moving)
            todo, now, low, high = todo[keep], now[keep], low[keep], high[keep]
            terms, fixed = select(terms, keep), {n: v[keep] for n, v in fixed.items()}
    return x


def climb(cells: Cells, start: Floats) -> Floats:
    """A local maximum in one variable, beside a point of the scan and never lower than it."""
    space, terms, box = cells.space, cells.terms, cells.box
    around = space.neighbours(start, np.array([-1, 1]))
    low, high = np.maximum(around.min(1), box.low), np.minimum(around.max(1), box.high)
    axis = int(space.free.argmax())
    # Where the function falls away from an end of the range, that end is the peak.
    slope = sum(
        (weights * payoff.evaluate(variants, space.inside(start), 1)[..., axis]).sum(1)
        for payoff, weights, variants in terms
    )
    at = start[:, axis]
    inner = np.flatnonzero(np.where(slope > 0, at < box.high[:, axis], at > box.low[:, axis]))
    terms, x = select(terms, inner), start.copy()
    root = find_root(terms, start[inner], axis, low[inner, axis], high[inner, axis])
    level = heights(terms, np.stack([root, start[inner]], axis=1))
    kept = level[:, 0] >= level[:, 1] - 1e-15 * abs(level[:, 1])
    x[inner[kept]] = root[kept]
    return x


def ascent_model(
    space: Space, box: Box, x: Floats, slope: Floats, bend: Floats, flatness: Floats
) -> tuple[Floats, Floats]:
    """The slope (n, d) and the inverse of −bend (n, d, d), in the directions that x may move.

    `flatness` is the least curvature to assume over the width of the space.
    """
    slope = np.where(np.isfinite(slope), slope, 0.0)
    blocked = ((x <= box.low) & (slope <= 0)) | ((x >= box.high) & (slope >= 0))
    movable = space.free & ~blocked
    slope = slope * movable
    both = movable[:, :, None] & movable[:, None, :]
    stiff = np.where(both & np.isfinite(bend), -bend, 0.0)
    least = abs(slope * space.width).max(1, keepdims=True) / 2 + flatness[:, None]
    least = np.maximum(least / space.width**2, 1e-290)
    size = np.sqrt(np.maximum(abs(np.einsum("ndd->nd", stiff)), least))
    values, vectors = np.linalg.eigh(stiff / size[:, :, None] / size[:, None, :])
    floor = np.einsum("nde,nd->ne", vectors**2, least / size**2)
    vectors = vectors / size[:, :, None]
    sign = np.where(values < -floor, -1, 1)
    inverse = np.einsum("nde,ne,nfe->ndf", vectors, sign / np.maximum(abs(values), floor), vectors)
    return slope, inverse * both
