"""Pay against output, as several models draw it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from mhsolve.report.document import number
from mhsolve.report.plots.canvas import COLOURS, DASHES, MARKERS, key_below
from mhsolve.report.schedule import Row, by_variables, share

MOST_SERIES = len(COLOURS)
_FEW = 12  # so few values are separate outcomes, and a line would suggest others between them
_MARKED = 25  # a line through more points than this has no markers
_NAMED = 9  # ticks, where each names a point
_SHIFT = 0.025  # of the axis, between the points of several series at one output


def place(panel: Axes, names: Sequence[str], points: Sequence[tuple[Any, ...]]) -> list[float]:
    """Positions on the x axis: the values of one variable, or a tick for each label or point."""
    if len(names) == 1 and not isinstance(points[0][0], str):
        values = [x for (x,) in points]
        if len(values) <= 4:
            panel.set_xticks(values, [number(x, 4) for x in values])
        return values
    ticks = range(0, len(points), -(-len(points) // _NAMED))
    panel.set_xticks(ticks, [", ".join(number(x, 3) for x in points[i]) for i in ticks])
    return list(range(len(points)))


def line_style(series: int, names: Sequence[str], points: int) -> dict[str, Any]:
    """No line joins a few separate points, or those of several variables, which have no order."""
    style: dict[str, Any] = {"color": COLOURS[series], "marker": MARKERS[series]}
    if len(names) > 1 or points <= _FEW:
        return style | {"linestyle": "none"}
    return style | {"linestyle": DASHES[series]} | ({"marker": None} if points > _MARKED else {})


def in_order(points: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Numbers ascend. Labels stay in the user's order."""
    distinct = list(dict.fromkeys(points))
    return distinct if any(isinstance(x, str) for x in distinct[0]) else sorted(distinct)


def _draws(panel: Axes, x: Sequence[float], y: Sequence[float], rows: list[Row], i: int) -> None:
    """A lottery's outcomes as rings, each with an area in proportion to its chance."""
    areas = [6 + 70 * share(row) for row in rows]
    panel.scatter(x, y, areas, facecolors="none", edgecolors=COLOURS[i], linewidths=0.8)


def schedules(panel: Axes, series: dict[str, list[Row]], outputs: Sequence[str], pay: str) -> None:
    """Pay that is a label has no mean, so all its outcomes are rings."""
    shown = {name: by_variables(rows, outputs) for name, rows in list(series.items())[:MOST_SERIES]}
    every = in_order([output for events in shown.values() for output in events])
    places = dict(zip(every, place(panel, outputs, every)))
    apart = _SHIFT * (max(places.values()) - min(places.values())) if len(every) <= 4 else 0
    random = False
    for i, (label, events) in enumerate(shown.items()):
        x, means = [], []
        for output in filter(events.__contains__, every):
            draws, position = events[output], places[output] + apart * (i - (len(shown) - 1) / 2)
            levels = [row["at"][pay] for row in draws]
            drawn = len(set(levels)) > 1
            random |= drawn
            if isinstance(levels[0], str) or (drawn and len(every) <= _MARKED):
                _draws(panel, [position] * len(draws), levels, draws, i)
            if not isinstance(levels[0], str):
                x.append(position)
                means.append(sum(share(row) * level for row, level in zip(draws, levels)))
        panel.plot(x, means, label=label, **line_style(i, outputs, len(every)))
    title = "Expected pay" if random else "Pay"
    if random and panel.collections:
        title += "; rings mark a lottery"
    if len(series) > len(shown):
        title += f" ({len(shown)} of {len(series)} schedules)"
    panel.set(title=title, xlabel=f"output {', '.join(outputs)}", ylabel=pay)
    if len(every) <= _FEW:
        panel.margins(0.12)
    key_below(panel)  # inside, a key's marker would lie among the points, or hide one
