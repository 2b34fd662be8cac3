"""A formula over the outputs: its value at each point, or its integral over each interval.

An interval is integrated by Gauss's rule, and cut up wherever Lobatto's rule disagrees. Lobatto's
looks at the ends too, so that a kink, a jump or the edge of a support is found wherever it lies.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.expression import Expr
from mhsolve.spec.problem import Grid, Role

_GAUSS = 6  # nodes; Lobatto's rule has one more, and the same degree
_PIECES = 4
_RELATIVE = 1e-12  # the error allowed in a piece, against its interval's integral
_OF_ROW = 1e-16  # and against its row's, below which a probability is rounding
_DIVERGENT = 1e-4  # an error this large against the row's integral, where cutting has to stop
_NARROWEST = 1e-13  # against a piece's position: its nodes must stay distinct doubles
_MOST_CUTS = 200  # enough for x^-0.9 at 0
_AT_ONCE = 200_000  # evaluations, to bound the memory


def over_outputs(expr: Expr, columns: Mapping[str, Floats], rows: int, output: Role) -> Floats:
    """(rows, outputs). `columns` give the other names a value in each row.

    An integral is NaN where the formula is undefined, and infinite where it diverges.
    """
    values = {name: columns[name][:, None] for name in expr.names & columns.keys()}
    outputs = output.columns()
    table = np.empty((rows, output.size))
    continuous = [grid for grid in output.grids if grid.edges is not None]
    if not continuous:
        table[:] = expr(values | outputs)
        return table
    step = max(1, _AT_ONCE // (output.size * (2 * _GAUSS + 1) ** len(continuous)))
    with np.errstate(all="ignore"):
        for start in range(0, rows, step):
            part = table[start : start + step]
            row, column = np.divmod(np.arange(part.size), output.size)
            cells = {name: at[start + row, 0] for name, at in values.items()}
            cells |= {name: at[column] for name, at in outputs.items()}
            part[:] = _integrals(expr, cells, row, continuous).reshape(part.shape)
    return table


@cache
def _rules() -> tuple[Floats, Floats, Floats]:
    """On [0, 1]: Gauss's nodes and then Lobatto's, and each rule's weights."""
    from numpy.polynomial import legendre

    gauss, gauss_weights = legendre.leggauss(_GAUSS)
    polynomial = legendre.Legendre.basis(_GAUSS)
    lobatto = np.concatenate([[-1], polynomial.deriv().roots(), [1]])
    lobatto_weights = 2 / (_GAUSS * (_GAUSS + 1) * polynomial(lobatto) ** 2)
    return (np.append(gauss, lobatto) + 1) / 2, gauss_weights / 2, lobatto_weights / 2


def _integrals(expr: Expr, cells: Mapping[str, Floats], row: Ints, grids: Sequence[Grid]) -> Floats:
    """For each cell, the integral over its interval of each grid. Cells hold their midpoints."""
    grid, *inner = grids
    assert grid.edges is not None
    nodes, gauss_weights, lobatto_weights = _rules()
    interval = np.searchsorted(grid.points, cells[grid.name])
    low, high = grid.edges[interval], grid.edges[interval + 1]
    cell = np.arange(len(row))  # the one that each piece is of
    total, allowed = np.zeros(len(row)), None
    for cuts in range(_MOST_CUTS + 1):
        width, position = high - low, np.maximum(abs(low), abs(high))
        x = low + nodes[:, None] * width  # (nodes, pieces)
        inset = 4 * np.spacing(position)  # an end belongs to the neighbour as much as to the piece
        x[_GAUSS], x[-1] = low + inset, high - inset
        at = {name: values[cell] for name, values in cells.items()} | {grid.name: x}
        if inner:
            flat = {name: np.broadcast_to(values, x.shape).ravel() for name, values in at.items()}
            heights = _integrals(expr, flat, np.tile(row[cell], len(x)), inner).reshape(x.shape)
        else:
            heights = np.broadcast_to(expr(at), x.shape)
        integral = width * (gauss_weights @ heights[:_GAUSS])
        error = abs(width * (lobatto_weights @ heights[_GAUSS:]) - integral)
        if allowed is None:
            size = width * (gauss_weights @ abs(heights[:_GAUSS]))
            of_row = np.bincount(row, np.nan_to_num(size, posinf=0))[row]
            allowed = _RELATIVE * size + _OF_ROW * of_row
        rough = ~(error <= allowed[cell] + _RELATIVE * abs(integral)) & np.isfinite(integral)
        cut = rough & (width > _NARROWEST * position)
        if cuts == _MOST_CUTS or cut.sum() > _AT_ONCE:
            cut[:] = False
        stuck = rough & ~cut & (error > _DIVERGENT * (of_row + abs(total))[cell])
        integral[stuck] = np.inf
        total += np.bincount(cell[~cut], integral[~cut], len(total))
        if not cut.any():
            break
        ends = np.linspace(low[cut], high[cut], _PIECES + 1)
        low, high, cell = ends[:-1].ravel(), ends[1:].ravel(), np.tile(cell[cut], _PIECES)
    return total
