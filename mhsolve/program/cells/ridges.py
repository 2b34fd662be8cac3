"""Local maximisation in several variables, or with kinks, jumps or a region that is not a box.

Each kink, jump or edge lies on a *seam*, the surface u(x) = 0 for some formula u. A peak is smooth
along the seams and limits that it lies on. So each round takes Newton's step along every
combination of the nearest ones, brings it back onto them, and keeps the point that is highest.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.formula.calculus import derivative
from mhsolve.formula.calculus import seams as seams_of
from mhsolve.formula.expression import Expr
from mhsolve.program.cells.batch import Cells
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.tolerances import INSIDE_RANGE, SAME_NUMBER

# In Newton steps. Beside an infinite slope, as of √c at 0, those are far too short.
_LENGTHS = np.array([1, 4, 100, 1e5, 1e12, 1 / 3, 1 / 16, 1 / 256, 1e-4, 1e-7])
_MOST_ROUNDS = 40
_PATIENCE = 100  # rounds at its present pace, within which a start must reach the leader
_MOST_SEAMS = 3  # that are followed at once
_PROJECTIONS = 6
_ROUNDING = 1e-15  # of a seam's formula or a cell's function, relative to the size of its terms


class Seam(NamedTuple):
    source: int  # the payoff that it belongs to, or one more than the last for the region
    formula: Expr
    slopes: dict[int, Expr]  # by axis
    bends: dict[tuple[int, int], Expr]
    periodic: bool  # whether it lies at every whole number, and not just at zero
    clearance: float  # from it, at which a point is clearly on one side; 0 at a kink


class Seams:
    def __init__(self, payoffs: Sequence[Payoff], region: Region | None) -> None:
        space = self.space = payoffs[0].space
        formulas = [(i, payoff.curve) for i, payoff in enumerate(payoffs)]
        formulas += [(len(payoffs), test) for test in (region.remaining if region else ())]
        axes = np.flatnonzero(space.free).tolist()
        self.seams = []
        for source, formula in formulas:
            for op, u in seams_of(formula, space.free_names):
                slopes = {i: s for i in axes if not (s := derivative(u, space.names[i])).equals(0)}
                bends = {
                    (i, j): bend
                    for i, j in itertools.product(slopes, slopes)
                    if not (bend := derivative(slopes[i], space.names[j])).equals(0)
                }
                clearance = 0.0 if op in ("abs", "min", "max") else _ROUNDING
                if source == len(payoffs) and op in ("<", "!="):
                    clearance = 4 * SAME_NUMBER
                if slopes:
                    self.seams.append(Seam(source, u, slopes, bends, op == "floor", clearance))
        self.curved = any(seam.bends for seam in self.seams)
        self.jumps = any(seam.clearance for seam in self.seams)

    def at(self, cells: Cells, x: Floats, order: int) -> list[Floats]:
        """At x (n, d): the seams' u (n, k), their slopes (n, k, d) and, for order 2, bends."""
        n, d = x.shape
        point = {name: x[:, i, None] for i, name in enumerate(self.space.names)}
        sources = [{name: a[r] for name, a in p.arguments.items()} for p, _, r in cells.terms]
        if cells.region is not None:
            sources.append(
                {name: a[cells.number, None] for name, a in cells.region.arguments.items()}
            )
        found: list[list[Floats]] = [[np.zeros((n, 0) + (d,) * k)] for k in range(order + 1)]
        for seam in self.seams:
            values = sources[seam.source] | point
            u = seam.formula(values)
            found[0].append(u)
            parts: list[dict[Any, Expr]] = [{(i,): s for i, s in seam.slopes.items()}, seam.bends]
            for k in range(1, order + 1):
                found[k].append(array := np.zeros(u.shape + (d,) * k))
                for index, expr in parts[k - 1].items():
                    array[:, :, *index] = expr(values)
        self._widths = [u.shape[1] for u in found[0][1:]]
        return [np.concatenate(arrays, axis=1) for arrays in found]

    def marks(self, field: str) -> Floats:
        """A field of each seam that `at` last gave. One with variants gives several."""
        return np.repeat([float(getattr(seam, field)) for seam in self.seams], self._widths)


class _Course(NamedTuple):
    """Seams to stay on, for each of some points: all (n, m)."""

    seam: Ints
    used: Flags
    target: Floats  # the value of u to aim at


def follow(seams: Seams, cells: Cells, start: Floats, race: Ints) -> Floats:
    """A local maximum near each start. A start that is not allowed moves to a point that is.

    Of the starts with one number in `race` only the highest matters, so stragglers give up.
    """
    leader = np.full(race.max(initial=0) + 1, -np.inf)
    x, todo = start.copy(), np.arange(len(start))
    level = cells.heights(x[:, None])[:, 0]
    for _ in range(_MOST_ROUNDS):
        now = x[todo]
        owner, trial, full = _trials(seams, cells, now)
        reached = cells.among(owner).heights(trial[:, None])[:, 0]
        noise = _ROUNDING * cells.size(now)
        # Within rounding of the top, trust a full step, and the more so the more seams it is on.
        order = np.lexsort((-(reached + full * noise[owner]), owner))
        best = order[owner[order].searchsorted(np.arange(len(todo)))]
        moved = (reached[best] >= level - noise) & (reached[best] > -np.inf)
        x[todo[moved]] = trial[best[moved]]
        gain, level = reached[best] - level, reached[best]
        np.maximum.at(leader, race[todo], level)
        keep = np.flatnonzero((gain > 4 * noise) & (_PATIENCE * gain >= leader[race[todo]] - level))
        if not len(keep):
            break
        todo, level, cells = todo[keep], level[keep], cells.among(keep)
    return x


def _trials(seams: Seams, cells: Cells, x: Floats) -> tuple[Ints, Floats, Floats]:
    """Points to try (trials, d), each with its cell, and with how far it is to be preferred."""
    space, (low, high) = cells.space, cells.box
    slope, bend = (np.where(np.isfinite(a), a, 0.0) for a in cells.derivatives(x))
    u, normal, curvature = seams.at(cells, cells.inside(x), 2)
    level = np.where(seams.marks("periodic"), u.round(), 0.0)
    u = u - level
    near, exists = _nearest(u, normal, abs(x) + 1e-9 * space.width, int(space.free.sum()))

    # Every combination of those seams, and of the limits that x is at.
    m, at_limit = near.shape[1], ((x <= low) | (x >= high)) & space.free
    choices = _combinations(m + x.shape[1], int(space.free.sum()))
    cell, choice = np.nonzero(~(choices & ~np.hstack([exists, at_limit])[:, None]).any(2))
    used, frozen = choices[choice, :m], choices[choice, m:] | ~space.free
    picked = cell[:, None], near[cell]
    u, normal, curvature = (
        np.where(used.reshape(used.shape + (1,) * k) & np.isfinite(a[picked]), a[picked], 0.0)
        for k, a in enumerate((u, normal, curvature))
    )
    scale, onto, along = _newton_step(
        space.width, frozen, slope[cell], bend[cell], u, normal, curvature
    )
    trial = (x[cell] + onto)[:, None] + _LENGTHS[:, None] * along[:, None]
    trial = np.where(np.isfinite(trial), trial, x[cell, None])

    # At a jump, aim at the seam itself, at this side of it, and at the other.
    size = (abs(normal) * (abs(x[cell]) + INSIDE_RANGE / _ROUNDING * space.width)[:, None]).sum(2)
    aside = np.where(u >= 0, 1, -1) * seams.marks("clearance")[near[cell]]
    aside *= size + (abs(normal) * abs(onto)[:, None]).sum(2)
    sides = np.array([0, 1, -1] if seams.jumps else [0])
    wanted = np.ones((len(cell), len(_LENGTHS), len(sides)), bool)
    wanted[~aside.any(1), :, 1:] = False
    wanted[~along.any(1), 1:] = False
    row, length, side = np.nonzero(wanted)
    owner, trial = cell[row], trial[row, length]
    scale = np.where((trial < low[owner]) | (trial > high[owner]), 0.0, scale[row])
    trial = np.clip(trial, low[owner], high[owner])
    if len(on := np.flatnonzero(used[row].any(1))):
        target = level[picked][row[on]] + sides[side[on], None] * aside[row[on]]
        course = _Course(near[owner[on]], used[row[on]], target)
        trial[on] = _project(seams, cells.among(owner[on]), trial[on], scale[on], course)
    preferred = (length == 0) * (1 + choices[choice].sum(1)[row] + (side == 0))
    return owner, trial, preferred


def _nearest(u: Floats, normal: Floats, scale: Floats, dimensions: int) -> tuple[Ints, Flags]:
    """The few nearest distinct seams (n, m), and whether there are so many."""
    normal = normal * scale[:, None]
    length = np.sqrt((normal**2).sum(2))
    unit, offset = normal / length[..., None], u / length
    distance = np.where(np.isfinite(offset) & np.isfinite(length), abs(offset), np.inf)
    count = min(u.shape[1], dimensions + 1, _MOST_SEAMS)
    near, exists = np.zeros((len(u), count), int), np.zeros((len(u), count), bool)
    each = np.arange(len(u))
    for j in range(count):
        near[:, j] = k = distance.argmin(1)
        exists[:, j] = distance[each, k] < np.inf
        cosine = np.einsum("nkd,nd->nk", unit, unit[each, k])
        apart = abs(offset - cosine * offset[each, k, None])
        distance[(abs(cosine) > 1 - 1e-14) & (apart < 1e-12)] = np.inf
        distance[each, k] = np.inf
    return near, exists


@cache
def _combinations(count: int, most: int) -> Flags:
    every = np.array(list(itertools.product([False, True], repeat=count)))
    return every[every.sum(1) <= most]


def _pseudo_inverse(normal: Floats) -> Floats:
    """(n, d, m), of normals (n, m, d) that may be zero or dependent."""
    length = np.sqrt((normal**2).sum(2, keepdims=True))
    inverse_length = np.where((length > 0) & np.isfinite(length), 1 / length, 0.0)
    unit = np.where(inverse_length > 0, normal * inverse_length, 0.0)
    if normal.shape[1] > 1:
        gram = unit @ unit.swapaxes(1, 2) + 4e-15 * np.eye(normal.shape[1])
        unit = np.linalg.solve(gram, unit)
    return (unit * inverse_length).swapaxes(1, 2)


def _newton_step(
    width: Floats,
    frozen: Flags,
    slope: Floats,
    bend: Floats,
    u: Floats,
    normal: Floats,
    curvature: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The variables' natural scales, the step onto the seams, and the step along them."""
    least = abs(np.where(frozen, 0, slope) * width).max(1, keepdims=True) / width**2
    stiffness = np.maximum(abs(np.einsum("ndd->nd", bend)), np.maximum(least, 1e-200))
    scale = np.where(frozen, 0.0, stiffness**-0.5)
    slope, normal = slope * scale, normal * scale[:, None]
    inverse = _pseudo_inverse(normal)
    onto = -np.einsum("ndm,nm->nd", inverse, u)
    prices = -np.einsum("ndm,nd->nm", inverse, slope)
    bend = bend + np.einsum("nm,nmde->nde", prices, curvature)
    bend = np.nan_to_num(bend * scale[:, None] * scale[..., None], posinf=0, neginf=0)
    tangent = np.eye(len(width)) * ~frozen[:, None] - inverse @ normal
    rank = np.einsum("ndd->n", tangent)
    slope = np.einsum("nde,ne->nd", tangent, slope)
    values, vectors = np.linalg.eigh(tangent @ bend @ tangent + np.eye(len(width)) - tangent)
    rise = np.einsum("nde,nd->ne", vectors, slope)
    # Where it is flat, go no further than across the ranges.
    floor = abs(rise) * abs(vectors * (scale / width)[..., None]).max(1) + 1e-12
    along = np.einsum("nde,ne->nd", vectors, rise / np.maximum(abs(values), floor))
    return scale, onto * scale, np.where(rank[:, None] > 0.5, along * scale, 0.0)


def _project(seams: Seams, cells: Cells, x: Floats, scale: Floats, course: _Course) -> Floats:
    """Newton's method for a point on the seams. A variable whose scale is 0 stays put."""
    picked, box = (np.arange(len(x))[:, None], course.seam), cells.box
    for _ in range(_PROJECTIONS if seams.curved else 2):
        u, normal = (array[picked] for array in seams.at(cells, x, 1))
        usable = course.used & np.isfinite(u)
        normal = np.where(usable[..., None], normal * scale[:, None], 0.0)
        miss = np.where(usable, course.target - u, 0.0)
        step = scale * np.einsum("ndm,nm->nd", _pseudo_inverse(normal), miss)
        x = np.clip(x + np.where(np.isfinite(step), step, 0.0), *box)
        if (abs(step) <= 1e-9 * abs(x)).all():
            break
    return x
