"""A figure for each type, drawn against what the types differ in: as a curve, a map or points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from mhsolve.arrays import Floats, Ints
from mhsolve.report.document import number
from mhsolve.report.plots.canvas import COLOURS, GREY, Drawing, key_below
from mhsolve.report.plots.schedules import MOST_SERIES

_JOINED = 8  # types, from which their points are drawn as a curve
_TICKED = 6  # a trait with so few values gets equal bands, each with a tick


def against_types(
    types: Mapping[str, Any],
    figures: dict[str, Floats],
    best: dict[str, Floats],
    colour: str = COLOURS[0],
) -> list[Drawing]:
    """`types` are a result's. `best` holds the first best's figures, if they are known."""
    traits = traits_of(types)
    if len(traits) == 1:
        return [
            partial(_curve, traits=traits, name=n, values=v, best=best.get(n), colour=colour)
            for n, v in figures.items()
        ]
    if len(traits) == 2 and len(types) > MOST_SERIES:
        return [partial(_map, traits=traits, name=n, values=v) for n, v in figures.items()]
    return [partial(_by_type, names=list(types), name=n, values=v) for n, v in figures.items()]


def traits_of(named: Mapping[str, Any]) -> dict[str, Floats]:
    """The parameters in which the types differ. One that an earlier one determines is left out."""
    types, traits = list(named.values()), dict[str, Floats]()
    distinct = 1
    for name in types[0]["parameters"]:
        traits[name] = np.array([own["parameters"][name] for own in types])
        count = len(set(zip(*traits.values())))
        if count == distinct:
            del traits[name]
        distinct = count
    return traits


def _curve(
    panel: Axes,
    traits: dict[str, Floats],
    name: str,
    values: Floats,
    best: Floats | None,
    colour: str,
) -> None:
    ((trait, x),) = traits.items()
    are_labels = x.dtype.kind == "U"  # which stay in the user's order
    order, joined = np.arange(len(x)) if are_labels else x.argsort(), len(x) >= _JOINED
    panel.plot(x[order], values[order], "-" if joined else "o", color=colour, label="this menu")
    if best is not None:
        panel.plot(x[order], best[order], "--" if joined else "x", color=GREY, label="first best")
        key_below(panel)
    panel.set(xlabel=trait, ylabel=name)


def _map(panel: Axes, traits: dict[str, Floats], name: str, values: Floats) -> None:
    """A heat map where the types fill a grid, and otherwise a coloured point for each."""
    (xs, column), (ys, row) = map(_placed, (panel.xaxis, panel.yaxis), traits.values())
    drawn: Any
    if len(xs) * len(ys) <= 2 * len(values):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = values
        drawn = panel.pcolormesh(xs, ys, cells, shading="nearest", rasterized=True)
    else:
        drawn = panel.scatter(xs[column], ys[row], 12, values, linewidths=0)
    panel.figure.colorbar(drawn, ax=panel)
    across, up = traits
    panel.set(title=name, xlabel=across, ylabel=up)


def _placed(axis: Axis, trait: Any) -> tuple[Floats, Ints]:
    """A trait's distinct positions on an axis, and which of them each type has."""
    if trait.dtype.kind == "U":
        labels = list(dict.fromkeys(trait.tolist()))
        axis.set_ticks(range(len(labels)), labels)
        return np.arange(len(labels)) + 0.0, np.array([labels.index(word) for word in trait])
    values, which = np.unique(trait, return_inverse=True)
    if len(values) > _TICKED:
        return values, which
    axis.set_ticks(range(len(values)), [number(value, 3) for value in values])
    return np.arange(len(values)) + 0.0, which


def _by_type(panel: Axes, names: list[str], name: str, values: Floats) -> None:
    panel.plot(values, "o", linestyle="none")
    ticks = range(0, len(values), -(-len(values) // 8))
    panel.set_xticks(ticks, [names[i] for i in ticks])
    panel.set(xlabel="type", ylabel=name, xlim=(-0.5, len(values) - 0.5))
