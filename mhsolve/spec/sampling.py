"""Whether the output grid distorts a density: by losing a tail, by its spacing, or at an edge.

A density need not integrate to 1, so the test for a tail continues the grid past each end by its
own length, and looks for mass there that dies away as a tail does. The other tests compare the
mean on the grid with the mean on a much finer one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.expression import Expr
from mhsolve.spec.problem import Formula, Grid, Role
from mhsolve.spec.reader import Reader
from mhsolve.spec.rows import Rows

_LOST_SHARE = 0.01
_LOST_FROM_LIST = 0.05  # a list of values is more often the whole support
_NEARLY_ONE = 0.005  # of a sum of probabilities, or an integral, that has lost nothing
_A_DENSITY = 0.05  # a formula whose integral is this near 1 is a density, not a list of weights
_VISIBLE_SHIFT = 0.02  # of the mean, in standard deviations
_ROWS_TRIED = 8
_FINER = 8  # points for each step of the grid


def warn_if_distorted(
    reader: Reader, density: Formula, heights: Floats, rows: Rows, output: Role
) -> None:
    """`heights`: (rows, outputs), the density or its integrals before they are normalised."""
    if (np.abs(heights.sum(axis=1) - 1) < _NEARLY_ONE).all():  # probabilities already
        return
    heights = heights.reshape(-1, *(len(grid.points) for grid in output.grids))
    for axis, grid in enumerate(output.grids):
        points = grid.points
        if len(points) < 3 or grid.labels or not (points[1:] > points[:-1]).all():
            continue
        marginal = _Marginal(density.expr, rows, output, axis)
        along = marginal.summed(heights)
        with np.errstate(all="ignore"):
            warning = _lost_tail(marginal, grid, along)
            if not warning and not grid.continuous:
                warning = _shifted_mean(marginal, grid, along)
        if warning:
            reader.warn(density.place, warning)


@dataclass(frozen=True)
class _Marginal:
    """The density along one output variable, summed over the others."""

    expr: Expr
    rows: Rows
    output: Role
    axis: int

    def summed(self, heights: Floats) -> Floats:
        """(rows, points of this variable), from (rows, points of each variable)."""
        others = tuple(i for i in range(1, heights.ndim) if i != self.axis + 1)
        return heights.sum(axis=others) if others else heights

    def at(self, which: Ints, points: Floats) -> Floats:
        axes = [grid.points for grid in self.output.grids]
        axes[self.axis] = points
        index, *mesh = np.ix_(which, *axes)
        values = {name: column[index] for name, column in self.rows.columns.items()}
        heights = self.expr(values | dict(zip(self.output.names, mesh)))
        heights = np.where(np.isfinite(heights) & (heights > 0), heights, 0.0)
        return self.summed(np.broadcast_to(heights, (len(which), *map(len, axes))))


def _lost_tail(marginal: _Marginal, grid: Grid, along: Floats) -> str:
    points = grid.points
    # A tail is no higher than the edge that it starts from, which rules out most rows.
    edges = (along[:, 0] + along[:, -1]) / along.sum(axis=1)
    suspect = edges * len(points) > _LOST_SHARE
    if suspect.any():
        integral = along.sum(axis=1) if grid.continuous else np.trapezoid(along, points)
        suspect &= np.abs(integral - 1) > _NEARLY_ONE
    if not suspect.any():
        return ""
    which = np.flatnonzero(suspect)
    which = which[np.argsort(-edges[which])[:_ROWS_TRIED]]
    count = np.arange(1, len(points) + 1)
    tails = []
    for end, step in ((points[0], points[0] - points[1]), (points[-1], points[-1] - points[-2])):
        beyond = marginal.at(which, end + step * count)
        # Weights such as exp(a q), or a constant, have no tail: the grid is their support.
        dies_away = beyond[:, -1] < beyond.max(axis=1) / 2
        tails.append(np.where(dies_away, beyond.sum(axis=1) * abs(step), 0.0))
    below, above = tails
    inside = marginal.at(which, points) @ np.gradient(points)
    share = np.nan_to_num((below + above) / (below + above + inside))
    if share[worst := int(share.argmax())] <= (_LOST_SHARE if grid.is_range else _LOST_FROM_LIST):
        return ""
    side = "lower" if below[worst] > above[worst] else "upper"
    return (
        f"the grid of {grid.name} cuts off about {share[worst]:.0%} of the mass"
        f"{marginal.rows.when(int(which[worst]))}, and the rest is scaled up. Extend its {side} "
        "end, unless the truncation is meant."
    )


def _shifted_mean(marginal: _Marginal, grid: Grid, along: Floats) -> str:
    points, steps = grid.points, np.diff(grid.points)
    uneven = steps.max() > 1.01 * steps.min()
    if uneven and _has_factor(marginal.expr, grid.name):  # the user has allowed for log spacing
        return ""
    which = np.unique(np.linspace(0, len(along) - 1, _ROWS_TRIED).round().astype(int))
    fine = (points[:-1, None] + steps[:, None] * (np.arange(_FINER) + 0.5) / _FINER).ravel()
    mass = marginal.at(which, fine) * steps.repeat(_FINER) / _FINER
    total = mass.sum(axis=1)
    mean = mass @ fine / total
    deviation = np.sqrt((mass * (fine - mean[:, None]) ** 2).sum(axis=1) / total)
    sampled = along[which] @ points / along[which].sum(axis=1)
    is_density = (abs(total - 1) < _A_DENSITY) | (uneven and grid.is_range)
    # Weights that happen to integrate to 1 in some row are not a density.
    shift = np.nan_to_num(abs(sampled - mean) / deviation) if is_density.mean() > 0.5 else 0 * mean
    if shift[worst := int(shift.argmax())] <= _VISIBLE_SHIFT:
        return ""
    cause = (
        "are unevenly spaced"
        if uneven
        else "are too coarse for its peak or the edge of its support"
    )
    remedy = f"Add continuous = true to the range of {grid.name}"
    if not grid.is_range:
        remedy = f"Give {grid.name} as a range with continuous = true"
    return (
        f"the density is sampled at points that {cause}, so {grid.name} has a mean of "
        f"{sampled[worst]:.4g} instead of {mean[worst]:.4g}"
        f"{marginal.rows.when(int(which[worst]))}. {remedy}, which integrates the density."
    )


def _has_factor(expr: Expr, name: str) -> bool:
    """Whether the formula is the variable times something."""
    factors = [expr]
    for factor in factors:
        if factor.op in ("*", "/"):
            factors += factor.args if factor.op == "*" else factor.args[:1]
    return any(factor.op == "name" and factor.value == name for factor in factors)
