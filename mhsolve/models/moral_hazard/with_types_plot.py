"""The figure of a menu: some types' pay, and then what each type does and gets."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.report.document import point, thinned
from mhsolve.report.plots.canvas import Drawing
from mhsolve.report.plots.schedules import MOST_SERIES, schedules
from mhsolve.report.plots.types import against_types
from mhsolve.report.schedule import by_variables, grouped, total

if TYPE_CHECKING:
    from mhsolve.models.moral_hazard.result import MoralHazardResult

_MOST_TYPES = min(MOST_SERIES, 5)  # whose pay is drawn


def drawings(result: MoralHazardResult, first_best: MoralHazardResult | None) -> list[Drawing]:
    """Where a type's recommendation is random, his pay is drawn for the likeliest."""
    roles, series = result.roles, {}
    told, menu = [*roles["action"], *roles["input"]], grouped(result.contract, lambda r: r["type"])
    for name in thinned(list(menu), _MOST_TYPES):
        at, rows = max(by_variables(menu[name], told).items(), key=lambda pair: total(pair[1]))
        series[f"{name}: {point(dict(zip(told, at)), 3)}" if told else name] = rows
    pay = [
        partial(schedules, series=series, outputs=roles["output"], pay=c) for c in roles["choice"]
    ]
    best = {} if first_best is None else _figures(first_best)
    return [*pay, *against_types(result.types, _figures(result), best, "black")]


def _figures(result: MoralHazardResult) -> dict[str, Floats]:
    types, roles, row = list(result.types.values()), result.roles, result.contract[0]["at"]
    names = [n for n in (*roles["action"], *roles["input"]) if not isinstance(row[n], str)]
    figures = {f"expected {n}": np.array([own["expected"][n] for own in types]) for n in names}
    figures["utility"] = np.array([own["utility"] for own in types])
    figures["payment to the principal"] = np.array([own["payment"] for own in types])
    return figures
