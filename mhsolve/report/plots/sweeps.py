"""A sweep as a figure: lines along one axis, a line for each word of another, or heat maps."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mhsolve.arrays import Floats
from mhsolve.models import module_of
from mhsolve.report.document import number
from mhsolve.report.noise import cleaned, term_size
from mhsolve.report.plots.canvas import COLOURS, DASHES, MARKERS, Drawing, compose, key_below
from mhsolve.report.plots.legibility import flat_range
from mhsolve.report.schedule import Row
from mhsolve.spec.problem import Problem

_SOLVED = ("optimal", "feasible")
_MOST_PANELS = 4
_MARKED = 30  # a line through more points than this has no markers
_TICKED = 6  # a map with so few values on an axis has a tick for each
_NAME_LETTERS = 24
_DECADES = 3  # an axis that spans as many, in steps that grow, is logarithmic


@dataclass(frozen=True)
class Sweep:
    """What is drawn: the one or two axes that vary, by column, and the rows in grid order."""

    axes: dict[str, list[Any]]
    rows: list[Row]

    def column(self, name: str) -> list[Any]:
        return [row[name] if row["status"] in _SOLVED else None for row in self.rows]

    def panel(self, panel: Axes, column: str) -> None:
        """One column, in the form that suits it and the axes."""
        cells, label = self.column(column), _label(column)
        if any(isinstance(cell, str) for cell in cells):
            self.words(panel, column, label)
        elif len(self.axes) == 1:
            self.lines(panel, {label: np.array(cells, float)}, label)
        else:
            self._over_two(panel, np.array(cells, float), label)

    def lines(
        self, panel: Axes, series: dict[str, Floats], label: str, along: str | None = None
    ) -> None:
        name = along or next(iter(self.axes))
        x, order = _positions(panel, "x", name, self.axes[name])
        for i, (own, values) in enumerate(series.items()):
            # Past the last colour, the pairing of colour and dashes shifts by one.
            colour, dashes = i % len(COLOURS), (i + i // len(COLOURS)) % len(DASHES)
            y = values[order]
            solved = np.pad(np.isfinite(y), 1)
            alone = solved[1:-1] & ~solved[:-2] & ~solved[2:]  # no line would show these
            marked: dict[str, Any] = {"marker": MARKERS[dashes]}
            if len(x) > _MARKED:
                marked["markevery"] = list(alone)
            panel.plot(x, y, label=own, color=COLOURS[colour], linestyle=DASHES[dashes], **marked)
        panel.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)  # so that blank ends show
        panel.set_ylabel(label)
        if len(series) > 1:
            key_below(panel)

    def _over_two(self, panel: Axes, values: Floats, label: str) -> None:
        (first, across), (second, up) = self.axes.items()
        grid = values.reshape(len(across), len(up))
        if not _is_numeric(up):
            self.lines(panel, dict(zip(_names(up, second), grid.T)), label, first)
        elif not _is_numeric(across):
            self.lines(panel, dict(zip(_names(across, first), grid)), label, second)
        else:
            known = values[np.isfinite(values)]
            low, high = (len(known) and flat_range(known.min(), known.max())) or (None, None)
            mesh = self._mesh(panel, values, cmap="viridis", vmin=low, vmax=high)
            panel.figure.colorbar(mesh, ax=panel)
            panel.set_title(label[0].upper() + label[1:])

    def words(self, panel: Axes, column: str, title: str) -> None:
        """A column of words: a height for each along one axis, or a colour for each over two."""
        cells = [row[column] for row in self.rows] if column == "status" else self.column(column)
        kinds = list(dict.fromkeys(cell for cell in cells if cell is not None))
        codes = np.array([np.nan if cell is None else kinds.index(cell) for cell in cells])
        panel.set_title(title[0].upper() + title[1:])
        if len(self.axes) == 1:
            ((name, settings),) = self.axes.items()
            x, order = _positions(panel, "x", name, settings)
            panel.plot(x, codes[order], marker="o", linestyle="none")
            named = range(0, len(kinds), len(kinds) // 10 + 1)
            panel.set_yticks(named, [textwrap.fill(kinds[i], _NAME_LETTERS) for i in named])
            return
        count = max(len(kinds), 1)
        palette = colormaps["turbo"].resampled(count)
        if count <= len(COLOURS):
            palette = ListedColormap(COLOURS[:count])
        self._mesh(panel, codes, cmap=palette, vmin=-0.5, vmax=count - 0.5)
        whose = f"{title}: " if panel.figure.legends else ""  # if another panel's keys are there
        names = [f"{whose}{kind or 'none'}" for kind in kinds]
        key_below(panel, [Patch(color=palette(i), label=name) for i, name in enumerate(names)])

    def _mesh(self, panel: Axes, values: Floats, **style: Any) -> Any:
        (across, first), (up, second) = self.axes.items()
        x, columns = _positions(panel, "x", across, first)
        y, lines = _positions(panel, "y", up, second)
        for axis, at, settings in ((panel.xaxis, x, first), (panel.yaxis, y, second)):
            if len(at) <= _TICKED and _is_numeric(settings):  # or ticks would mark the borders
                axis.set_ticks(at, [number(value, 3) for value in at])
        cells = values.reshape(len(first), len(second))[np.ix_(columns, lines)].T
        return panel.pcolormesh(_edges(x), _edges(y), cells, rasterized=True, **style)


def sweep_figure(problem: Problem, sweep: Sweep, columns: Sequence[str] = ()) -> Figure:
    """A panel for each column. Without any, a model's `sweep_drawings` may choose its own."""
    sweep = replace(sweep, rows=_without_rounding(problem, sweep.rows))
    own = getattr(module_of(problem.model, "plot"), "sweep_drawings", None)
    drawings: list[Drawing]
    if own and not columns:
        drawings = own(problem, sweep)
    else:
        drawings = [partial(sweep.panel, column=name) for name in columns or _usual(problem, sweep)]
    missing = sorted({row["status"] for row in sweep.rows} - set(_SOLVED))
    blank = f" (blank where {' or '.join(missing)})" if missing else ""
    return compose(f"{problem.title}{blank}".strip(), drawings)


def _without_rounding(problem: Problem, rows: list[Row]) -> list[Row]:
    """Or a figure that is 0 at every point would be drawn as a jagged line."""
    terms = problem.pay_rule.terms if problem.pay_rule else {}
    sizes = {f"terms.{name}": high - low for name, (low, high) in terms.items()}
    roles = (problem.action, problem.choice, problem.input, problem.output)
    grids = [grid for role in roles for grid in role.grids]
    sizes |= {f"expected.{grid.name}": abs(grid.points).max() for grid in grids}
    for row in [row for row in rows if row["status"] in _SOLVED][:1]:
        means = {grid.name: row.get(f"expected.{grid.name}") or 0.0 for grid in grids}
        for side, formula in (("agent", problem.agent), ("principal", problem.principal)):
            size = term_size(formula, problem, [{"at": means, "probability": 1.0}])
            sizes[f"{side}_utility"] = size
    return [
        row | {c: cleaned(row[c], size) for c, size in sizes.items() if c in row} for row in rows
    ]


def _usual(problem: Problem, sweep: Sweep) -> list[str]:
    if problem.pay_rule is not None and problem.pay_rule.terms:
        terms = [f"terms.{name}" for name in problem.pay_rule.terms]
        return ["objective", *terms, *_means(sweep, problem.action.names)[:1]]
    roles = (problem.action, problem.choice, problem.input)
    names = [grid.name for role in roles for grid in role.grids if len(grid.points) > 1]
    columns = ["objective", *_means(sweep, names)][:_MOST_PANELS]
    maps = len(sweep.axes) == 2 and all(map(_is_numeric, sweep.axes.values()))
    return columns[:2] if maps and len(columns) == 3 else columns  # two maps fill a page's width


def _means(sweep: Sweep, names: Sequence[str]) -> list[str]:
    """The columns of these variables' means. Labels have none."""
    columns = [f"expected.{name}" for name in names]
    return [name for name in columns if any(row.get(name) is not None for row in sweep.rows)]


def _label(column: str) -> str:
    head, dot, rest = column.partition(".")
    return rest if head == "terms" else f"{head.replace('_', ' ')}{dot}{rest}".replace(".", " ")


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(x) in (int, float) for x in values)


def _names(values: Sequence[Any], axis: str = "") -> list[str]:
    """Long values are numbered as well as shortened, so that no two read alike."""
    names = [number(x) if type(x) is float else str(x) for x in values]
    if axis:
        return [f"{axis.rpartition('.')[2]} = {name}" for name in names]
    if max(map(len, names)) > _NAME_LETTERS:
        return [f"{i}: {_shortened(name)}" for i, name in enumerate(names, 1)]
    return names


def _shortened(name: str) -> str:
    return name if len(name) <= _NAME_LETTERS else f"{name[: _NAME_LETTERS - 1]}…"


def _is_geometric(x: Floats) -> bool:
    return len(x) > 2 and 0 < x[0] <= x[-1] / 10**_DECADES and np.median(x) < x[-1] / 10


def _edges(x: Floats) -> Floats:
    """The borders of the cells around ascending points."""
    if _is_geometric(x):
        return np.exp(_halfway(np.log(x)))
    return _halfway(x)


def _halfway(x: Floats) -> Floats:
    if len(x) == 1:
        return x[0] + np.array([-0.5, 0.5])
    middles = (x[1:] + x[:-1]) / 2
    return np.array([2 * x[0] - middles[0], *middles, 2 * x[-1] - middles[-1]])


def _positions(panel: Axes, side: str, name: str, values: Sequence[Any]) -> tuple[Floats, Any]:
    """Where an axis's values go, ascending, and the order that puts them so."""
    key = name.removeprefix("formulation.")  # the user's own names stay as they are
    panel.set(**{f"{side}label": name if key == name else _label(key)})
    if _is_numeric(values):
        x, order = np.unique(np.array(values, float), return_index=True)
        if _is_geometric(x):
            panel.set(**{f"{side}scale": "log"})
            getattr(panel, f"{side}axis").set_major_formatter("{x:g}")
        return x, order
    places = np.arange(len(values))
    getattr(panel, f"{side}axis").set_ticks(places, _names(values))
    return places.astype(float), places
