"""Whether the output grid cuts off much of a density's mass.

A density need not integrate to 1, so the test continues the grid past each end by its own length,
and looks for mass there that dies away as a tail does.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.spec.problem import Formula, Role
from mhsolve.spec.reader import Reader, describe_point

_PLAIN_SHARE = 0.05
_NEARLY_ONE = 0.02
_ROWS_TRIED = 8  # those with the most mass at the edges


def warn_if_cut_off(
    reader: Reader, density: Formula, heights: Floats, rows: Role, output: Role
) -> None:
    """`heights`: (rows, outputs), the density before it is normalised."""
    totals = heights.sum(axis=1)
    if (np.abs(totals - 1) < _NEARLY_ONE).all():  # probabilities already
        return
    heights = heights.reshape(-1, *(len(grid.points) for grid in output.grids))
    for axis, grid in enumerate(output.grids, 1):
        points = grid.points
        if len(points) < 3 or not (points[1:] > points[:-1]).all():
            continue
        along = np.moveaxis(heights, axis, 1).reshape(len(heights), len(points), -1).sum(axis=2)
        with np.errstate(all="ignore"):
            # A tail is no higher than the edge that it starts from, which rules out most rows.
            edges = (along[:, 0] + along[:, -1]) / totals
            suspect = edges * len(points) > _PLAIN_SHARE
            if suspect.any():
                suspect &= np.abs(np.trapezoid(along, points) - 1) > _NEARLY_ONE
            if not suspect.any():
                continue
            which = np.flatnonzero(suspect)
            which = which[np.argsort(-edges[which])[:_ROWS_TRIED]]
            below, above = (_tail(density, rows, which, output, axis, end) for end in (0, -1))
            share = np.nan_to_num((below + above) / (below + above + totals[which]))
        if share[worst := int(share.argmax())] > _PLAIN_SHARE:
            side = "lower" if below[worst] > above[worst] else "upper"
            reader.warn(
                density.place,
                f"the grid of {grid.name} cuts off about {share[worst]:.0%} of the mass when "
                f"{describe_point(rows.at(int(which[worst])))}, and the rest is scaled up. Extend "
                f"its {side} end, unless the truncation is meant.",
            )


def _tail(density: Formula, rows: Role, which: Ints, output: Role, axis: int, end: int) -> Floats:
    """The mass past one end of an output's grid, for each of the rows `which`."""
    points = output.grids[axis - 1].points
    step = points[0] - points[1] if end == 0 else points[-1] - points[-2]
    axes = [grid.points for grid in output.grids]
    axes[axis - 1] = points[end] + step * np.arange(1, len(points) + 1)
    _, *mesh = np.meshgrid(which, *axes, indexing="ij", sparse=True)
    index = which.reshape(-1, *[1] * len(axes))
    values = {name: column[index] for name, column in rows.columns().items()}
    heights = density.expr(values | dict(zip(output.names, mesh)))
    heights = np.where(np.isfinite(heights) & (heights > 0), heights, 0.0)
    heights = np.broadcast_to(heights, (len(which), *map(len, axes)))
    along = np.moveaxis(heights, axis, 1).reshape(len(which), len(points), -1).sum(axis=2)
    # Weights such as exp(a q), or a constant, have no tail: the grid is their support.
    return np.where(along[:, -1] < along.max(axis=1) / 2, along.sum(axis=1), 0.0)
