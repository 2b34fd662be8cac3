"""Pay against output, as several models draw it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from mhsolve.report.document import number
from mhsolve.report.plots.canvas import (
    COLOURS,
    MARKERS,
    key_below,
)
from mhsolve.report.schedule import Row, by_variables, share

MOST_SERIES = len(COLOURS)
_MARKED = 25  # a line through more points than this has no markers


def place(panel: Axes, names: Sequence[str], points: Sequence[tuple[float, ...]]) -> list[float]:
    """Positions on the x axis: the values of one variable, or a tick for each point of several."""
    if len(names) == 1:
        return [x for (x,) in points]
    ticks = range(0, len(points), -(-len(points) // 9))
    labels = [", ".join(number(x, 3) for x in points[i]) for i in ticks]
    panel.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    return list(range(len(points)))


def line_style(series: int, names: Sequence[str], points: int) -> dict[str, Any]:
    """Points of several variables have no order, so no line joins them."""
    if len(names) > 1:
        return {"marker": MARKERS[series], "linestyle": "none"}
    return {"marker": MARKERS[series] if points <= _MARKED else None}


def _draws(panel: Axes, x: Sequence[float], y: Sequence[float], rows: list[Row], i: int) -> None:
    """A lottery's outcomes as rings, each with an area in proportion to its chance."""
    areas = [6 + 70 * share(row) for row in rows]
    panel.scatter(x, y, areas, facecolors="none", edgecolors=COLOURS[i], linewidths=0.8)


def schedules(panel: Axes, series: dict[str, list[Row]], outputs: Sequence[str], pay: str) -> None:
    random = False
    for i, (label, rows) in enumerate(list(series.items())[:MOST_SERIES]):
        events = dict(sorted(by_variables(rows, outputs).items()))
        x = place(panel, outputs, list(events))
        means = [sum(share(row) * row["at"][pay] for row in draws) for draws in events.values()]
        panel.plot(x, means, label=label, **line_style(i, outputs, len(x)))
        for position, draws in zip(x, events.values()):
            if len(x) <= _MARKED and len(levels := [row["at"][pay] for row in draws]) > 1:
                _draws(panel, [position] * len(draws), levels, draws, i)
            random |= len(draws) > 1
    title = "Expected pay" + "; rings mark a lottery" * bool(panel.collections) if random else "Pay"
    panel.set(title=title, xlabel=f"output {', '.join(outputs)}", ylabel=pay)
    if len(series) > 3:
        key_below(panel)
    else:
        panel.legend()
