"""A result as a figure: each model's contract, and the Lagrangian's path where it was traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mhsolve.report.document import number, point
from mhsolve.report.models.repeated import first_states, moments
from mhsolve.report.plots.canvas import (
    COLOURS,
    GREY,
    MARKERS,
    Drawing,
    draw,
    key_below,
    whole_ticks,
)
from mhsolve.report.schedule import Row, by_variables, grouped, share, total
from mhsolve.result import Result
from mhsolve.spec.loader import load

_MOST_SERIES = len(COLOURS)
_MARKED = 25  # a line through more points than this has no markers


def plot_result(result: Result, path: str) -> None:
    drawings = _DRAWINGS[result.model](result)
    if hasattr(result, "trace"):
        drawings += _trajectories(result)
    caveat = f" ({result.status})" * (result.status != "optimal")
    draw(path, f"{result.title}{caveat}".strip(), drawings)


def _place(panel: Axes, names: Sequence[str], points: Sequence[tuple[float, ...]]) -> list[float]:
    """Positions on the x axis: the values of one variable, or a tick for each point of several."""
    if len(names) == 1:
        return [x for (x,) in points]
    ticks = range(0, len(points), -(-len(points) // 9))
    labels = [", ".join(number(x, 3) for x in points[i]) for i in ticks]
    panel.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    return list(range(len(points)))


def _style(series: int, names: Sequence[str], points: int) -> dict[str, Any]:
    """Points of several variables have no order, so no line joins them."""
    if len(names) > 1:
        return {"marker": MARKERS[series], "linestyle": "none"}
    return {"marker": MARKERS[series] if points <= _MARKED else None}


def _draws(panel: Axes, x: Sequence[float], y: Sequence[float], rows: list[Row], i: int) -> None:
    """A lottery's outcomes as rings, each with an area in proportion to its chance."""
    areas = [6 + 70 * share(row) for row in rows]
    panel.scatter(x, y, areas, facecolors="none", edgecolors=COLOURS[i], linewidths=0.8)


def _schedules(panel: Axes, series: dict[str, list[Row]], outputs: Sequence[str], pay: str) -> None:
    random = False
    for i, (label, rows) in enumerate(list(series.items())[:_MOST_SERIES]):
        events = dict(sorted(by_variables(rows, outputs).items()))
        x = _place(panel, outputs, list(events))
        means = [sum(share(row) * row["at"][pay] for row in draws) for draws in events.values()]
        panel.plot(x, means, label=label, **_style(i, outputs, len(x)))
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


def _moral_hazard(result: Result) -> list[Drawing]:
    roles = result.roles
    likeliest = sorted(result.recommendations, key=lambda r: -r["probability"])[:_MOST_SERIES]
    rows = by_variables(result.contract, list(likeliest[0]["at"]))
    series = {}
    for told in likeliest:
        own = rows[tuple(told["at"].values())]
        series[point(told["at"]) + f" (prob. {number(total(own), 3)})" * (len(rows) > 1)] = own

    def utilities(panel: Axes) -> None:
        names, actions = roles["action"], list(zip(*result.actions.values()))
        order = sorted(range(len(actions)), key=actions.__getitem__)
        x = dict(zip(order, _place(panel, names, [actions[a] for a in order])))
        for i, told in enumerate(likeliest):
            utility = told["utility_by_action"]
            style = _style(i, names, len(x))
            panel.plot(list(x.values()), [utility[a] for a in order], markersize=2.5, **style)
            taken = actions.index(tuple(told["at"][name] for name in names))
            panel.plot(x[taken], utility[taken], "*", color=COLOURS[i], markersize=11)
        title = "The agent's options; a star is recommended"
        panel.set(title=title, xlabel=f"action {', '.join(names)}", ylabel="expected utility")

    pay = partial(_schedules, series=series, outputs=roles["output"])
    return [*(partial(pay, pay=name) for name in roles["choice"]), utilities]


def _screening(result: Result) -> list[Drawing]:
    names, lotteries = result.roles["choice"], grouped(result.contract, lambda row: row["type"])

    def plane(panel: Axes) -> None:
        few = len(lotteries) <= _MOST_SERIES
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
    drawings = [partial(by_type, values=values, label=name) for name, values in columns.items()]
    return [plane, *drawings] if len(names) == 2 else [*drawings]


def _clubs(result: Result) -> list[Drawing]:
    largest = sorted(enumerate(result.clubs, 1), key=lambda pair: -pair[1]["mass"])[:_MOST_SERIES]
    series = {
        f"club {i}, {job} ({club['members'][job]})": [row for row in rows if row["probability"]]
        for i, club in largest
        for job, rows in grouped(club["contract"], lambda row: row["job"]).items()
    }

    def masses(panel: Axes) -> None:
        labels = [f"{i}: {club['kind']}\n{point(club['at'])}" for i, club in largest]
        panel.barh(labels, [club["mass"] for _, club in largest], color=GREY, height=0.6)
        panel.invert_yaxis()
        panel.set(title="Clubs that form", xlabel="mass")

    outputs, (pay,) = result.roles["output"], result.roles["choice"]
    return [masses, partial(_schedules, series=series, outputs=outputs, pay=pay)]


def _repeated(result: Result) -> list[Drawing]:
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

    drawings: list[Drawing] = [value, *(partial(action, name=name) for name in roles["action"])]
    drawings += [partial(by_output, name=name) for name in roles["choice"]]
    if w in result.expected:
        drawings += [partial(by_output, name=w), partial(over_time, group="promise", name=w)]
        drawings += [partial(over_time, group="pay", name=roles["choice"][0])]
    return drawings


def _mean(rows: list[Row], name: str) -> float:
    mass = total(rows)
    return sum(row["probability"] * row["at"][name] for row in rows) / mass if mass else np.nan


def _trajectories(result: Result) -> list[Drawing]:
    """The four panels of figure 1 in Shen et al."""
    trace, roles = result.trace, result.roles

    def path(panel: Axes, values: Any, title: str, label: str, dots: bool = False) -> None:
        steps = np.arange(1, len(values) + 1)
        panel.plot(
            steps, values, "." if dots else "-", markersize=1.5, linewidth=0.7, rasterized=True
        )
        panel.set(title=title, xlabel="iteration", ylabel=label)

    cells = min(map(len, trace["choices"]))
    choices = [chosen[:cells] for chosen in trace["choices"]]
    drawings: list[Drawing] = [
        partial(path, values=trace["prices"], title="Coupling multipliers", label="λ")
    ]
    for name, values in list(load(result.problem).action.columns().items())[:1]:
        taken = values[trace["action"]]
        drawings.append(partial(path, values=taken, title="Best action", label=name, dots=True))
    title = "Best pay at each output" if roles["output"] else "The first type's best choice"
    return [
        *drawings,
        partial(path, values=choices, title=title, label=roles["choice"][0], dots=True),
        partial(path, values=trace["dual_value"], title="Dual function", label="V"),
    ]


_DRAWINGS: dict[str, Callable[[Result], list[Drawing]]] = {
    "moral-hazard": _moral_hazard,
    "screening": _screening,
    "clubs": _clubs,
    "repeated": _repeated,
}
