"""A result as a figure: each model's contract, and the Lagrangian's path where it was traced."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhsolve.errors import refusal
from mhsolve.models import module_of
from mhsolve.report.document import point
from mhsolve.report.headline import labelled
from mhsolve.report.plots.canvas import COLOURS, Drawing, compose
from mhsolve.spec.loader import load

if TYPE_CHECKING:
    from mhsolve.result import Result, StagedResult


def shows_first_best(result: Result) -> bool:
    """Whether this result's figure has a place for the first best."""
    plot = module_of(result.model, "plot")
    return bool(
        result.contract and hasattr(plot, "wants_first_best") and plot.wants_first_best(result)
    )


def result_figure(result: Result, first_best: Result | None = None) -> Figure:
    if not result.contract:
        reason = result.message or f"The status is {result.status}."
        raise refusal("plot", f"there is no contract to draw. {reason}")
    plot = module_of(result.model, "plot")
    drawings = plot.drawings(result) if first_best is None else plot.drawings(result, first_best)
    if hasattr(result, "trace"):
        drawings += _trajectories(cast("StagedResult", result))
    caveat = "" if result.status == "optimal" else f" ({result.status})"
    return compose(f"{result.title}{caveat}".strip(), drawings)


def _trajectories(result: StagedResult) -> list[Drawing]:
    """The four panels of figure 1 in Shen et al."""
    trace, roles, problem = result.trace, result.roles, load(result.problem)

    def path(
        panel: Axes, values: Any, title: str, label: str, keys: list[str], dots: bool = False
    ) -> None:
        paths = np.array(values).reshape(len(values), -1).T
        steps, shown = np.arange(1, len(values) + 1), min(len(keys) or 1, len(COLOURS))
        for i, own in enumerate(paths[:shown]):
            style: dict[str, Any] = {"markersize": 1.5, "linewidth": 0.7, "rasterized": True}
            panel.plot(steps, own, "." if dots else "-", color=COLOURS[i], **style)
        if min(shown, len(paths)) > 1:
            panel.legend(keys[: min(shown, len(paths))], markerscale=4, ncols=1 + shown // 4)
        panel.set(title=title, xlabel="iteration", ylabel=label)
        if words := problem.labels.get(label):
            panel.set_yticks(range(len(words)), words)

    rows = [f"constraint {i + 1}" for i in range(len(trace["prices"][0]))]
    drawings: list[Drawing] = [
        partial(path, values=trace["prices"], title="Coupling multipliers", label="λ", keys=rows)
    ]
    for name, values in list(problem.action.columns().items())[:1]:
        taken = values[trace["action"]]
        drawings.append(
            partial(path, values=taken, title="Best action", label=name, keys=[], dots=True)
        )
    cells = min(problem.output.size, *map(len, trace["choices"]))
    choices = [chosen[:cells] for chosen in trace["choices"]]
    outputs = [point(labelled(problem.output.at(q), problem)) for q in range(cells)]
    title = "Best pay at each output" if roles["output"] else "The first type's best choice"
    pay = roles["choice"][0]
    return [
        *drawings,
        partial(path, values=choices, title=title, label=pay, keys=outputs, dots=True),
        partial(path, values=trace["dual_value"], title="Dual function", label="V", keys=[]),
    ]
