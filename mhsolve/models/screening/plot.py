"""The panels of this model's figure: bundles for a few types, curves or maps for many."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from mhsolve.arrays import Floats
from mhsolve.report.plots.canvas import COLOURS, MARKERS, Drawing, key
from mhsolve.report.plots.schedules import MOST_SERIES
from mhsolve.report.plots.types import against_types, traits_of
from mhsolve.report.schedule import grouped

if TYPE_CHECKING:
    from mhsolve.models.screening.result import ScreeningResult

_DIGITS = 7  # of a marginal tax: the rest is noise


def wants_first_best(result: ScreeningResult) -> bool:
    """Whether the figure has curves, beside which the first best can be drawn."""
    return len(traits_of(result.types)) == 1


def drawings(result: ScreeningResult, first_best: ScreeningResult | None = None) -> list[Drawing]:
    few = len(result.types) <= MOST_SERIES
    plane = [partial(_plane, result=result)] if few and len(result.roles["choice"]) == 2 else []
    best = _figures(first_best) if first_best is not None and first_best.contract else {}
    return [*plane, *against_types(result.types, _figures(result), best)]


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
