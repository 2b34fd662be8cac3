"""The panels of this model's figure."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from mhsolve.models.moral_hazard import with_types_plot
from mhsolve.models.moral_hazard.effort_plot import utility_along
from mhsolve.report.document import number, point
from mhsolve.report.noise import cleaned, term_size
from mhsolve.report.plots.canvas import COLOURS, Drawing
from mhsolve.report.plots.schedules import MOST_SERIES, in_order, line_style, place, schedules
from mhsolve.report.plots.types import traits_of
from mhsolve.report.schedule import by_variables, total
from mhsolve.spec.loader import load

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult


def wants_first_best(result: MoralHazardResult) -> bool:
    return hasattr(result, "types") and len(traits_of(result.types)) == 1


def drawings(
    result: MoralHazardResult, first_best: MoralHazardResult | None = None
) -> list[Drawing]:
    if hasattr(result, "types"):
        return with_types_plot.drawings(result, first_best)
    roles, problem = result.roles, load(result.problem)
    likeliest = sorted(result.recommendations, key=lambda r: -r["probability"])
    rows = by_variables(result.contract, list(likeliest[0]["at"]))
    series = {}
    for told in likeliest:
        own = rows[tuple(told["at"].values())]
        chance = f" (prob. {number(total(own), 3)})" if len(rows) > 1 else ""
        series[point(told["at"]) + chance] = own

    def utilities(panel: Axes) -> None:
        """Its colours are those of the pay schedules, whose legend serves both."""
        names, actions = roles["action"], list(zip(*result.actions.values()))
        order = in_order(actions)
        x: dict[Any, float] = dict(zip(order, place(panel, names, order)))
        for i, told in enumerate(likeliest[:MOST_SERIES]):
            size = term_size(problem.agent, problem, rows[tuple(told["at"].values())])
            utility = {a: cleaned(u, size) for a, u in zip(actions, told["utility_by_action"])}
            style = line_style(i, names, len(x))
            values = np.array([utility[a] for a in order], float)
            panel.plot(list(x.values()), values, markersize=3, **style)
            taken = tuple(told["at"][name] for name in names)
            own = cleaned(told["agent_utility"], size) or 0.0
            panel.plot(x[taken], own, "*", color=COLOURS[i], markersize=11)
        title = "The agent's options; a star is recommended"
        panel.set(title=title, xlabel=f"action {', '.join(names)}", ylabel="expected utility")
        panel.margins(0.08)

    pay = partial(schedules, series=series, outputs=roles["output"])
    panels: list[Drawing] = [partial(pay, pay=name) for name in roles["choice"]]
    if ranges := [name for name in roles["action"] if name in result.continuous]:
        along = partial(utility_along, result=result, likeliest=likeliest)
        return [*panels, *(partial(along, name=name) for name in ranges)]
    return [*panels, utilities] if roles["action"] else panels
