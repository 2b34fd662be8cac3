"""Local maximisation of many smooth cells at once, from points that a scan has found."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.cells.batch import Cells, Terms, heights, select
from mhsolve.program.space import Box, Space

# In Newton steps. Beside an infinite slope, as of √c at 0, those are far too short.
STEP_LENGTHS = np.array([1, 4, 100, 1e5, 1e12, 1 / 3, 1 / 16, 1 / 256, 1e-4, 1e-7])
_LEAST_BEND = 1e-9  # of the axes' own, or rounding would send a step far along a flat ridge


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
    """A local maximum near each start, never lower than the start itself."""
    space, terms, box = cells.space, cells.terms, cells.box
    if space.free.sum() > 1:
        return _newton(cells, start)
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


def _newton(cells: Cells, start: Floats) -> Floats:
    """Projected Newton steps, each taken at the best of several lengths."""
    space = cells.space
    x, todo = start.copy(), np.arange(len(start))
    level = heights(cells.terms, x[:, None])[:, 0]
    for _ in range(60):
        now, box = x[todo], cells.box
        slope, stiffness = ascent_model(space, box, now, *cells.derivatives(now))
        step = np.einsum("nde,ne->nd", stiffness, slope)
        trial = now[:, None] + STEP_LENGTHS[:, None] * step[:, None]
        trial = np.clip(trial, box.low[:, None], box.high[:, None])
        reached = heights(cells.terms, trial)
        reached[:, 0] += 4e-16 * abs(level)  # within rounding of the top, trust the full step
        best, each = reached.argmax(1), np.arange(len(todo))
        better = reached[each, best] >= level
        x[todo[better]] = trial[each, best][better]
        gained = reached[each, best] > level + 1e-15 * abs(level)
        keep = np.flatnonzero(gained & (abs(x[todo] - now) > 1e-13 * abs(now)).any(1))
        if not len(keep):
            break
        todo, level, cells = todo[keep], reached[each, best][keep], cells.among(keep)
    return x


def ascent_model(
    space: Space, box: Box, x: Floats, slope: Floats, bend: Floats, flatness: Floats | None = None
) -> tuple[Floats, Floats]:
    """The slope (n, d) and the inverse of −bend (n, d, d), in the directions that x may move.

    By default the inverse is made positive definite, so that inverse @ slope always climbs. Given
    `flatness`, the least curvature to assume over the width of the space, it keeps its signs.
    """
    slope = np.where(np.isfinite(slope), slope, 0.0)
    blocked = ((x <= box.low) & (slope <= 0)) | ((x >= box.high) & (slope >= 0))
    movable = space.free & ~blocked
    slope = slope * movable
    both = movable[:, :, None] & movable[:, None, :]
    stiff = np.where(both & np.isfinite(bend), -bend, 0.0)
    least = abs(slope * space.width).max(1, keepdims=True) / 2
    if flatness is not None:
        least += flatness[:, None]
    least = np.maximum(least / space.width**2, 1e-290)
    size = np.sqrt(np.maximum(abs(np.einsum("ndd->nd", stiff)), least))
    values, vectors = np.linalg.eigh(stiff / size[:, :, None] / size[:, None, :])
    floor = np.einsum("nde,nd->ne", vectors**2, least / size**2)
    if flatness is None:
        floor += _LEAST_BEND
    vectors = vectors / size[:, :, None]
    sign = 1 if flatness is None else np.where(values < -floor, -1, 1)
    inverse = np.einsum("nde,ne,nfe->ndf", vectors, sign / np.maximum(abs(values), floor), vectors)
    return slope, inverse * both
