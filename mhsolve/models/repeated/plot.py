"""The panels of this model's figure."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from mhsolve.models.repeated.report import first_states, moments
from mhsolve.models.repeated.result import RepeatedResult
from mhsolve.report.document import point
from mhsolve.report.plots.canvas import (
    Drawing,
    whole_ticks,
)
from mhsolve.report.schedule import Row, by_variables, total


def drawings(result: RepeatedResult) -> list[Drawing]:
    roles, states = result.roles, first_states(result)
    w, promises = (roles["promise"] or ["w"])[0], [state["promise"] for state in states]
    marker = "o" if len(states) == 1 else None

    def value(panel: Axes) -> None:
        panel.plot(promises, [state["value"] for state in states], marker=marker)
        panel.set(title="The principal's value", xlabel=f"promise {w}", ylabel=f"s({w})")

    def action(panel: Axes, name: str) -> None:
        panel.plot(promises, [state["expected"][name] for state in states], marker=marker)
        panel.set(title="Expected action", xlabel=f"promise {w}", ylabel=name)

    def by_output(panel: Axes, name: str) -> None:
        events = [by_variables(state["contract"], roles["output"]) for state in states]
        outputs = sorted(events[0])
        for output in outputs if len(outputs) <= 4 else (outputs[0], outputs[-1]):
            means = np.array([_mean(event[output], name) for event in events])
            label = point(dict(zip(roles["output"], output)))
            panel.plot(
                promises, means - promises if name == w else means, label=label, marker=marker
            )
        title = "Change in the promise" if name == w else "Expected pay"
        panel.set(
            title=title, xlabel=f"promise {w}", ylabel=f"next {w} − {w}" if name == w else name
        )
        panel.legend()

    def over_time(panel: Axes, group: str, name: str) -> None:
        mean, spread = moments(result.distributions[group], name)
        periods = np.arange(1, len(mean) + 1)
        panel.plot(periods, mean)
        panel.fill_between(periods, mean - spread, mean + spread, alpha=0.2, linewidth=0)
        title = f"{group.title()} over time: mean ± 1 s.d."
        panel.set(title=title, xlabel="period", ylabel=name)
        whole_ticks(panel)

    panels: list[Drawing] = [value, *(partial(action, name=name) for name in roles["action"])]
    panels += [partial(by_output, name=name) for name in roles["choice"]]
    if w in result.expected:
        panels += [partial(by_output, name=w), partial(over_time, group="promise", name=w)]
        panels += [partial(over_time, group="pay", name=roles["choice"][0])]
    return panels


def _mean(rows: list[Row], name: str) -> float:
    mass = total(rows)
    return sum(row["probability"] * row["at"][name] for row in rows) / mass if mass else np.nan
