"""Local maximisation of many cells at once, from points that a scan has found.

A cell's function is Σ weight × curve, given as `Terms`: for each payoff, the weights and the
curves' variants, both (cells, t).
"""

from __future__ import annotations

import itertools

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.payoff import Payoff
from mhsolve.program.space import Box, Space

Terms = list[tuple[Payoff, Floats, Ints]]

_STEP_LENGTHS = np.array([1, 1 / 2, 1 / 8, 1 / 64, 1 / 1024, 1e-5, 1e-8])


def _select(terms: Terms, cells: Ints) -> Terms:
    return [(payoff, weights[cells], variants[cells]) for payoff, weights, variants in terms]


def heights(terms: Terms, x: Floats) -> Floats:
    """Each cell's function at several points, x being (cells, points, d)."""
    total = np.zeros(x.shape[:2])
    for payoff, weights, variants in terms:
        total += (weights[:, None] * payoff.evaluate(variants[:, None], x)).sum(2)
    return np.where(np.isnan(total), -np.inf, total)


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
            terms, fixed = _select(terms, keep), {n: v[keep] for n, v in fixed.items()}
    return x


def climb(terms: Terms, start: Floats) -> Floats:
    """A local maximum near each start, never lower than the start itself."""
    space = terms[0][0].space
    around = space.neighbours(start, np.array([-1, 1]))
    low, high = around.min(1), around.max(1)
    if not all(payoff.smooth for payoff, _, _ in terms):
        return _newton(terms, _zoom(terms, start, (high - low) * space.free))
    if space.free.sum() > 1:
        return _newton(terms, start)
    axis = int(space.free.argmax())
    # Where the function falls away from an end of the range, that end is the peak.
    slope = sum(
        (weights * payoff.evaluate(variants, space.inside(start), 1)[..., axis]).sum(1)
        for payoff, weights, variants in terms
    )
    at = start[:, axis]
    inner = np.flatnonzero(np.where(slope > 0, at < space.high[axis], at > space.low[axis]))
    terms, x = _select(terms, inner), start.copy()
    root = find_root(terms, start[inner], axis, low[inner, axis], high[inner, axis])
    level = heights(terms, np.stack([root, start[inner]], axis=1))
    kept = level[:, 0] >= level[:, 1] - 1e-15 * abs(level[:, 1])
    x[inner[kept]] = root[kept]
    return x


def _zoom(terms: Terms, x: Floats, radius: Floats) -> Floats:
    """Search ever smaller lattices around the best point. Kinks and jumps do not mislead it."""
    space = terms[0][0].space
    side = 8 if space.free.sum() == 1 else 2 if space.free.sum() == 2 else 1
    offsets = sorted(np.arange(-side, side + 1) / side, key=abs)  # staying put wins a tie
    lattice = np.array(list(itertools.product(*(offsets if f else [0] for f in space.continuous))))
    shrink = 1.5 / (side + 1)
    cells = np.arange(len(x))
    for _ in range(int(np.log(1e-15) / np.log(shrink))):
        trial = np.clip(x[:, None] + radius[:, None] * lattice, space.low, space.high)
        x, radius = trial[cells, heights(terms, trial).argmax(1)], radius * shrink
    return x


def _newton(terms: Terms, start: Floats) -> Floats:
    """Projected Newton steps, each taken at the best of several lengths."""
    space = terms[0][0].space
    x, todo = start.copy(), np.arange(len(start))
    level = heights(terms, x[:, None])[:, 0]
    for _ in range(60):
        now, inner = x[todo], space.inside(x[todo])
        slope = sum(np.einsum("nt,ntd->nd", w, p.evaluate(r, inner, 1)) for p, w, r in terms)
        bend = sum(np.einsum("nt,ntde->nde", w, p.evaluate(r, inner, 2)) for p, w, r in terms)
        slope, stiffness = ascent_model(
            space, Box(space.low, space.high), now, np.asarray(slope), np.asarray(bend)
        )
        step = np.einsum("nde,ne->nd", stiffness, slope)
        trial = now[:, None] + _STEP_LENGTHS[:, None] * step[:, None]
        trial = np.clip(trial, space.low, space.high)
        reached = heights(terms, trial)
        reached[:, 0] += 4e-16 * abs(level)  # within rounding of the top, trust the full step
        best, cells = reached.argmax(1), np.arange(len(todo))
        better = reached[cells, best] >= level
        x[todo[better]] = trial[cells, best][better]
        gained = reached[cells, best] > level + 1e-15 * abs(level)
        keep = np.flatnonzero(gained & (abs(x[todo] - now) > 1e-13 * space.width).any(1))
        if not len(keep):
            break
        todo, level, terms = todo[keep], reached[cells, best][keep], _select(terms, keep)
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
    vectors = vectors / size[:, :, None]
    sign = 1 if flatness is None else np.where(values < -floor, -1, 1)
    inverse = np.einsum("nde,ne,nfe->ndf", vectors, sign / np.maximum(abs(values), floor), vectors)
    return slope, inverse * both
