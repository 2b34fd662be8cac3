"""The panels of this model's figure: values and policies by state, and what happens over time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mhsolve.models.repeated.report import by_state, going_on, moments, numeric
from mhsolve.models.repeated.result import RepeatedResult
from mhsolve.report.document import point, thinned
from mhsolve.report.plots.canvas import (
    COLOURS,
    DASHES,
    GREY,
    Drawing,
    key,
    key_below,
    whole_ticks,
)
from mhsolve.report.schedule import Row, by_variables, total

_MOST_STATES = 5
_MOST_OUTPUTS = 4  # with one state. Past this, or with several, the lowest and highest are drawn


def drawings(result: RepeatedResult) -> list[Drawing]:
    roles, curves = result.roles, _Curves(result)
    varying = [
        name
        for group in result.distributions.values()
        if len(group["values"]) > 1
        for name in numeric(group)
        if len({at[name] for at in group["values"]}) > 1
    ]
    w, pay = curves.w, [name for name in roles["choice"] if name in varying]
    panels: list[Drawing] = [curves.value]
    for role in ("action", "input"):
        names = [name for name in roles[role] if name in result.expected]
        panels += [partial(curves.mean, name=name, role=role) for name in names]
    panels += [partial(curves.by_output, name=name) for name in pay]
    if w not in result.expected:  # there is only one period
        return panels
    panels.append(partial(curves.by_output, name=w))
    paths = {"promise": [w], "state": roles.get("state", []), "pay": pay}
    paths["input"] = [] if pay else roles["input"]
    for group, names in paths.items():
        shown = [name for name in names if name in varying][:1]
        panels += [partial(_over_time, result=result, group=group, name=name) for name in shown]
    if getattr(result, "ended", None):
        panels.append(partial(_ended, result=result))
    if hasattr(result, "long_run") and result.long_run["nodes"]:
        panels.append(curves.long_run)
    return panels


class _Curves:
    """Functions of the promise, with a colour for each state."""

    def __init__(self, result: RepeatedResult) -> None:
        every = by_state(result)
        self.states = {name: every[name] for name in thinned(list(every), _MOST_STATES)}
        self.result, self.w = result, (result.roles["promise"] or ["w"])[0]

    def _lines(self, panel: Axes, height: Callable[[Row], float], **style: Any) -> None:
        for i, (state, entries) in enumerate(self.states.items()):
            own: Row = {"color": COLOURS[i], "linestyle": DASHES[i], "label": state} | style
            own["marker"] = "o" if len(entries) == 1 else None
            panel.plot([e["promise"] for e in entries], list(map(height, entries)), **own)
        panel.set(xlabel=f"promise {self.w}")

    def value(self, panel: Axes) -> None:
        self._lines(panel, lambda entry: entry["value"])
        panel.set(title="The principal's value", ylabel=f"s({self.w})")
        if len(self.states) > 1:
            key_below(panel)

    def mean(self, panel: Axes, name: str, role: str) -> None:
        self._lines(panel, lambda entry: entry["expected"][name])
        panel.set(title=f"Expected {role}", ylabel=name)

    def by_output(self, panel: Axes, name: str) -> None:
        names, w, several = self.result.roles["output"], self.w, len(self.states) > 1

        def height(entry: Row, output: tuple[float, ...]) -> float:
            rows = by_variables(entry["contract"], names)[output]
            if name == w:  # an ending's value is no promise
                return _mean([r for r in rows if r.get("ending") is None], w) - entry["promise"]
            return _mean(rows, name)

        outputs = list(by_variables(self.result.contract, names))
        if not any(isinstance(x, str) for x in outputs[0]):
            outputs.sort()
        entries = [entry for own in self.states.values() for entry in own]
        outputs = [q for q in outputs if any(np.isfinite(height(e, q)) for e in entries)]
        if len(outputs) > (2 if several else _MOST_OUTPUTS):
            outputs = [outputs[0], outputs[-1]]
        for i, output in enumerate(outputs):
            style: Row = {"linestyle": DASHES[i], "label": point(dict(zip(names, output)))}
            if several:
                panel.plot([], [], color=GREY, **style)
                style["label"] = ""
            else:
                style["color"] = COLOURS[i]
            self._lines(panel, partial(height, output=output), **style)
        if name == w:
            panel.set(title="Change in the promise", ylabel=f"next {w} − {w}")
        else:
            panel.set(title=f"Expected {name} after each output", ylabel=name)
        if outputs:
            panel.legend()

    def long_run(self, panel: Axes) -> None:
        """Over all states together."""
        nodes = self.result.long_run["nodes"]
        promises, place = np.unique([node["promise"] for node in nodes], return_inverse=True)
        chances = np.bincount(place, [node["probability"] for node in nodes])
        panel.vlines(promises, 0, chances, color=GREY, linewidth=2)
        grid = [at[self.w] for at in self.result.distributions["promise"]["values"]]
        panel.update_datalim([(min(grid), 0), (max(grid), 0)])
        panel.autoscale_view()
        panel.set(title="The long-run distribution", xlabel=f"promise {self.w}")
        panel.set(ylabel="probability", ylim=(0, None))


def _over_time(panel: Axes, result: RepeatedResult, group: str, name: str) -> None:
    mean, spread = moments(result.distributions[group], name)
    periods = np.arange(1, len(mean) + 1)
    panel.plot(periods, mean, color=GREY, marker="o" if len(mean) == 1 else None)
    panel.fill_between(periods, mean - spread, mean + spread, color=GREY, alpha=0.2, linewidth=0)
    panel.set(title=f"{group.title()} over time: mean ± 1 s.d.", xlabel="period", ylabel=name)
    whole_ticks(panel)


def _ended(panel: Axes, result: RepeatedResult) -> None:
    periods = np.arange(1, going_on(result) + 1)
    for name, chances in result.ended.items():
        panel.plot(periods, chances[: len(periods)], label=name, color="black")
    panel.set(title="Chance of having ended", xlabel="period", ylabel="probability")
    whole_ticks(panel)
    key(panel)


def _mean(rows: list[Row], name: str) -> float:
    mass = total(rows)
    return sum(row["probability"] * row["at"][name] for row in rows) / mass if mass else np.nan
