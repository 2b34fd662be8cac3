"""The panels of this model's figure."""

from __future__ import annotations

from functools import partial
from typing import Any

from matplotlib.axes import Axes

from mhsolve.models.screening.result import ScreeningResult
from mhsolve.report.plots.canvas import (
    COLOURS,
    MARKERS,
    Drawing,
)
from mhsolve.report.plots.schedules import MOST_SERIES
from mhsolve.report.schedule import grouped


def drawings(result: ScreeningResult) -> list[Drawing]:
    names, lotteries = result.roles["choice"], grouped(result.contract, lambda row: row["type"])

    def plane(panel: Axes) -> None:
        few = len(lotteries) <= MOST_SERIES
        for i, (name, rows) in enumerate(lotteries.items()):
            x, y = ([row["at"][good] for row in rows] for good in names)
            style: dict[str, Any] = {"color": COLOURS[i * few], "marker": MARKERS[i * few]}
            areas = [8 + 70 * few * row["probability"] for row in rows]
            panel.scatter(x, y, areas, alpha=0.75, linewidths=0, **style)
            panel.plot(x, y, ":", color=style["color"], linewidth=0.7)
            panel.plot([], [], linestyle="none", label=name, **style)
        random = len(result.contract) > len(lotteries)
        title = "Bundles" + "; dotted lines join a lottery" * random
        panel.set(title=title, xlabel=names[0], ylabel=names[1])
        panel.margins(0.08)
        if few:
            panel.legend()

    def by_type(panel: Axes, values: list[float], label: str) -> None:
        panel.plot(values, "o", linestyle="none")
        ticks = range(0, len(values), -(-len(values) // 8))
        panel.set_xticks(ticks, [list(result.types)[i] for i in ticks])
        panel.set(xlabel="type", ylabel=label, xlim=(-0.5, len(values) - 0.5))

    types = result.types.values()
    columns = {f"expected {n}": [t["expected"][n] for t in types] for n in names if len(names) != 2}
    columns["payment to the principal"] = [own["payment"] for own in types]
    panels = [partial(by_type, values=values, label=name) for name, values in columns.items()]
    return [plane, *panels] if len(names) == 2 else [*panels]
