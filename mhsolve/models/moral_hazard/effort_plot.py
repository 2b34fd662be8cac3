"""The agent's utility along a continuous action, with the distant deviations that bind."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from mhsolve.report.plots.canvas import COLOURS
from mhsolve.report.plots.schedules import MOST_SERIES

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult, Recommendation


def utility_along(
    panel: Axes, name: str, result: MoralHazardResult, likeliest: Sequence[Recommendation]
) -> None:
    """Where he has other actions too, he takes the best of those that were scanned."""
    scan, place = np.unique(result.actions[name], return_inverse=True)
    incentives = result.multipliers["incentives"]
    for colour, told in zip(COLOURS, likeliest[:MOST_SERIES]):
        own, best = told["agent_utility"], np.full(len(scan), -np.inf)
        np.fmax.at(best, place, np.array(told["utility_by_action"], float))
        rows = [r for r in incentives if r["recommended"] == told["at"] and "first_order" not in r]
        marked = np.array([told["at"][name], *(row["deviation"][name] for row in rows)])
        levels = own - np.array([0.0, *(row["slack"] for row in rows)])
        apart = ~np.isin(scan, marked)
        x, y = np.append(scan[apart], marked), np.append(best[apart], levels)
        panel.axhline(own, color=colour, linewidth=0.6, linestyle=":")
        panel.plot(np.sort(x), y[x.argsort()], color=colour)
        panel.plot(marked[1:], levels[1:], "o", color=colour, markerfacecolor="white", markersize=6)
        panel.plot(marked[0], own, "*", color=colour, markersize=11)
    title = "The agent's options; a star is recommended"
    if any("first_order" not in row for row in incentives):
        title += ",\nand a circle is a deviation that binds"
    others = ", ".join(other for other in result.roles["action"] if other != name)
    at_best = f", at his best {others}" if others else ""
    panel.set(title=title, xlabel=f"action {name}", ylabel=f"expected utility{at_best}")
    panel.margins(0.08)
