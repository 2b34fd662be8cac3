"""The panels of this model's figure: bundles for a few types, curves or maps for many."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from mhsolve.arrays import Floats
from mhsolve.report.plots.canvas import COLOURS, GREY, MARKERS, Drawing, key, key_below
from mhsolve.report.plots.schedules import MOST_SERIES
from mhsolve.report.schedule import grouped

if TYPE_CHECKING:
    from mhsolve.models.screening.result import ScreeningResult

_JOINED = 8  # types, from which their points are drawn as a curve
_DIGITS = 7  # of a marginal tax: the rest is noise


def wants_first_best(result: ScreeningResult) -> bool:
    """Whether the figure has curves, beside which the first best can be drawn."""
    return len(_traits(result)) == 1


def drawings(result: ScreeningResult, first_best: ScreeningResult | None = None) -> list[Drawing]:
    traits, figures = _traits(result), _figures(result)
    few = len(result.types) <= MOST_SERIES
    plane = [partial(_plane, result=result)] if few and len(result.roles["choice"]) == 2 else []
    if len(traits) == 1:
        best = _figures(first_best) if first_best is not None and first_best.contract else {}
        curves = (
            partial(_curve, traits=traits, name=n, values=v, best=best.get(n))
            for n, v in figures.items()
        )
        return [*plane, *curves]
    if len(traits) == 2 and not few:
        return [partial(_map, traits=traits, name=n, values=v) for n, v in figures.items()]
    names = list(result.types)
    return [*plane, *(partial(_by_type, names=names, name=n, values=v) for n, v in figures.items())]


def _traits(result: ScreeningResult) -> dict[str, Floats]:
    """The parameters in which the types differ. One that an earlier one determines is left out."""
    types, traits = list(result.types.values()), dict[str, Floats]()
    distinct = 1
    for name in types[0]["parameters"]:
        traits[name] = np.array([own["parameters"][name] for own in types])
        count = len(set(zip(*traits.values())))
        if count == distinct:
            del traits[name]
        distinct = count
    return traits


def _figures(result: ScreeningResult) -> dict[str, Floats]:
    """Each type's expected bundle, utility and expected marginal taxes."""
    types = list(result.types.values())
    lotteries = grouped(result.contract, lambda row: row["type"]).values()
    figures = {
        name: np.array([own["expected"][name] for own in types]) for name in types[0]["expected"]
    }
    figures["utility"] = np.array([own["utility"] for own in types])
    for good in types[0]["marginal_taxes"][0]:
        means = [
            np.array([tax[good] for tax in own["marginal_taxes"]], float)
            @ [row["probability"] for row in rows]
            for own, rows in zip(types, lotteries)
        ]
        if np.isfinite(means).any():
            figures[f"marginal tax on {good}"] = np.round(means, _DIGITS)
    if not types[0]["marginal_taxes"][0]:
        figures["payment to the principal"] = np.array([own["payment"] for own in types])
    return figures


def _plane(panel: Axes, result: ScreeningResult) -> None:
    names, lotteries = result.roles["choice"], grouped(result.contract, lambda row: row["type"])
    for (name, rows), colour, marker in zip(lotteries.items(), COLOURS, MARKERS):
        x, y = ([row["at"][good] for row in rows] for good in names)
        areas = [8 + 70 * row["probability"] for row in rows]
        panel.scatter(x, y, areas, colour, marker=marker, alpha=0.75, linewidths=0)
        panel.plot(x, y, ":", color=colour, linewidth=0.7)
        panel.plot([], [], linestyle="none", label=name, color=colour, marker=marker)
    random = len(result.contract) > len(lotteries)
    title = "Bundles; dotted lines join a lottery" if random else "Bundles"
    panel.set(title=title, xlabel=names[0], ylabel=names[1])
    panel.margins(0.08)
    key(panel)


def _curve(
    panel: Axes, traits: dict[str, Floats], name: str, values: Floats, best: Floats | None
) -> None:
    ((trait, x),) = traits.items()
    order, joined = x.argsort(), len(x) >= _JOINED
    panel.plot(x[order], values[order], "-" if joined else "o", color=COLOURS[0], label="this menu")
    if best is not None:
        panel.plot(x[order], best[order], "--" if joined else "x", color=GREY, label="first best")
        key_below(panel)
    panel.set(xlabel=trait, ylabel=name)


def _map(panel: Axes, traits: dict[str, Floats], name: str, values: Floats) -> None:
    """A heat map where the types fill a grid, and otherwise a coloured point for each."""
    (xs, column), (ys, row) = (np.unique(x, return_inverse=True) for x in traits.values())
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


def _by_type(panel: Axes, names: list[str], name: str, values: Floats) -> None:
    panel.plot(values, "o", linestyle="none")
    ticks = range(0, len(values), -(-len(values) // 8))
    panel.set_xticks(ticks, [names[i] for i in ticks])
    panel.set(xlabel="type", ylabel=name, xlim=(-0.5, len(values) - 0.5))
