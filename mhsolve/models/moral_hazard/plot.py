"""The panels of this model's figure."""

from __future__ import annotations

from functools import partial

from matplotlib.axes import Axes

from mhsolve.models.moral_hazard.result import MoralHazardResult
from mhsolve.report.document import number, point
from mhsolve.report.plots.canvas import (
    COLOURS,
    Drawing,
)
from mhsolve.report.plots.schedules import MOST_SERIES, line_style, place, schedules
from mhsolve.report.schedule import by_variables, total


def drawings(result: MoralHazardResult) -> list[Drawing]:
    roles = result.roles
    likeliest = sorted(result.recommendations, key=lambda r: -r["probability"])[:MOST_SERIES]
    rows = by_variables(result.contract, list(likeliest[0]["at"]))
    series = {}
    for told in likeliest:
        own = rows[tuple(told["at"].values())]
        series[point(told["at"]) + f" (prob. {number(total(own), 3)})" * (len(rows) > 1)] = own

    def utilities(panel: Axes) -> None:
        names, actions = roles["action"], list(zip(*result.actions.values()))
        order = sorted(range(len(actions)), key=actions.__getitem__)
        x = dict(zip(order, place(panel, names, [actions[a] for a in order])))
        for i, told in enumerate(likeliest):
            utility = told["utility_by_action"]
            style = line_style(i, names, len(x))
            panel.plot(list(x.values()), [utility[a] for a in order], markersize=2.5, **style)
            taken = actions.index(tuple(told["at"][name] for name in names))
            panel.plot(x[taken], utility[taken], "*", color=COLOURS[i], markersize=11)
        title = "The agent's options; a star is recommended"
        panel.set(title=title, xlabel=f"action {', '.join(names)}", ylabel="expected utility")

    pay = partial(schedules, series=series, outputs=roles["output"])
    return [*(partial(pay, pay=name) for name in roles["choice"]), utilities]
