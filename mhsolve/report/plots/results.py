"""A result as a figure: each model's contract, and the Lagrangian's path where it was traced."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mhsolve.models import module_of
from mhsolve.report.plots.canvas import (
    Drawing,
    draw,
)
from mhsolve.result import Result, StagedResult
from mhsolve.spec.loader import load


def plot_result(result: Result, path: str) -> None:
    drawings = module_of(result.model, "plot").drawings(result)
    if isinstance(result, StagedResult) and hasattr(result, "trace"):
        drawings += _trajectories(result)
    caveat = f" ({result.status})" * (result.status != "optimal")
    draw(path, f"{result.title}{caveat}".strip(), drawings)


def _trajectories(result: StagedResult) -> list[Drawing]:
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
