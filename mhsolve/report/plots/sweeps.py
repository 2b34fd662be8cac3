"""A sweep as a figure: lines along one axis, or heat maps over two."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from mhsolve.arrays import Floats
from mhsolve.report.plots.canvas import COLOURS, Drawing, draw, key_below
from mhsolve.report.schedule import Row
from mhsolve.spec.problem import Problem

_SOLVED = ("optimal", "feasible")
_MOST_PANELS = 4


def plot_sweep(problem: Problem, axes: dict[str, list[Any]], rows: list[Row], path: str) -> None:
    """`axes` are the one or two that vary, by column, and `rows` are in grid order."""
    roles = (problem.action, problem.choice, problem.input)
    expected = {f"expected.{name}": f"expected {name}" for role in roles for name in role.names}
    figures = dict([("objective", "objective"), *expected.items()][:_MOST_PANELS])
    if len(axes) == 2 and len(figures) == 3:
        figures.popitem()  # two maps fill the page's width
    drawings: list[Drawing] = []
    for column, label in figures.items():
        drawing = _line if len(axes) == 1 else _heat_map
        drawings.append(partial(drawing, axes=axes, values=_numbers(rows, column), label=label))
    if problem.model == "clubs":
        kinds = [kind.name for kind in problem.clubs]
        own = partial(_masses, kinds=kinds) if len(axes) == 1 else _formed
        drawings[1:] = [partial(own, axes=axes, rows=rows)]
    missing = sorted({row["status"] for row in rows} - set(_SOLVED))
    blank = f" (blank where {' or '.join(missing)})" * bool(missing)
    draw(path, f"{problem.title}{blank}".strip(), drawings)


def _numbers(rows: list[Row], column: str) -> Floats:
    return np.array([row[column] if row["status"] in _SOLVED else None for row in rows], float)


def _positions(panel: Axes, side: str, name: str, values: Sequence[Any]) -> tuple[Floats, Any]:
    """Where an axis's values go, ascending, and the order that puts them so."""
    panel.set(**{f"{side}label": name})
    if all(type(x) in (int, float) for x in values):
        return np.unique(np.array(values, float), return_index=True)
    places = np.arange(len(values))
    labels = [textwrap.shorten(str(x), 18, placeholder="…") for x in values]
    getattr(panel, f"{side}axis").set_ticks(places, labels)
    return places.astype(float), places


def _line(panel: Axes, axes: dict[str, list[Any]], values: Floats, label: str) -> None:
    ((name, settings),) = axes.items()
    x, order = _positions(panel, "x", name, settings)
    style: dict[str, Any] = {} if type(settings[0]) in (int, float) else {"linestyle": "none"}
    marker = "o" if len(x) <= 30 else None
    panel.plot(x, values[order], marker=marker, label=label, **style)
    panel.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)  # so that blank ends show
    panel.set_ylabel(label)


def _masses(panel: Axes, axes: dict[str, list[Any]], rows: list[Row], kinds: list[str]) -> None:
    for kind in kinds:
        _line(panel, axes, _numbers(rows, f"masses.{kind}"), kind)
    panel.set_ylabel("mass of clubs")
    key_below(panel)


def _mesh(panel: Axes, axes: dict[str, list[Any]], values: Floats, **style: Any) -> Any:
    (across, first), (up, second) = axes.items()
    x, columns = _positions(panel, "x", across, first)
    y, lines = _positions(panel, "y", up, second)
    cells = values.reshape(len(first), len(second))[np.ix_(columns, lines)].T
    return panel.pcolormesh(x, y, cells, shading="nearest", rasterized=True, **style)


def _heat_map(panel: Axes, axes: dict[str, list[Any]], values: Floats, label: str) -> None:
    panel.figure.colorbar(_mesh(panel, axes, values, cmap="viridis"), ax=panel)
    panel.set_title(label[0].upper() + label[1:])


def _formed(panel: Axes, axes: dict[str, list[Any]], rows: list[Row]) -> None:
    formed = [row["formed"] if row["status"] in _SOLVED else None for row in rows]
    mixes = sorted({mix for mix in formed if mix is not None})
    codes = np.array([mixes.index(mix) if mix in mixes else np.nan for mix in formed])
    count = max(len(mixes), 1)
    palette = colormaps["turbo"].resampled(count)
    if count <= len(COLOURS):
        palette = ListedColormap(COLOURS[:count])
    _mesh(panel, axes, codes, cmap=palette, vmin=-0.5, vmax=count - 0.5)
    keys = [Patch(color=palette(i), label=mix) for i, mix in enumerate(mixes)]
    if keys:
        key_below(panel, keys)
    panel.set_title("Clubs that form")
