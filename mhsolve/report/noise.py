"""Telling rounding from a small number. A utility of −9e-13 may be real, and one of 5e-12 not.

Only a figure's own terms can say which, so each is measured against those.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mhsolve.arrays import Floats

if TYPE_CHECKING:
    from mhsolve.spec.problem import Formula, Problem

NOISE = 1e-10  # of a figure's terms: below the last digit that is printed of an objective


def cleaned(value: float | None, size: float | None) -> float | None:
    """The value, or 0 if it is only rounding in a sum of terms of this size."""
    if value is not None and size is not None and abs(value) < NOISE * size < math.inf:
        return 0.0
    return value


def variables(problem: Problem, rows: Sequence[Mapping[str, Any]]) -> dict[str, Floats]:
    """Contract rows as the columns that a formula takes, with each label as its place."""
    roles = (problem.choice, problem.output, problem.action, problem.input, problem.state)
    labels = {grid.name: grid.labels for role in roles for grid in role.grids}
    types = {kind.name: kind.parameters for kind in problem.types}
    points = [types.get(row.get("type", ""), {}) | row["at"] for row in rows]
    return {
        name: np.array(
            [labels[name].index(x) if isinstance(x := at[name], str) else x for at in points], float
        )
        for name in points[0]
    }


def term_size(formula: Formula | None, problem: Problem, rows: Sequence[dict[str, Any]]) -> float:
    """The expected size of the terms that a formula adds up, or 0 if the rows cannot tell."""
    if formula is None or not rows:
        return 0.0
    columns, chances = variables(problem, rows), np.array([row["probability"] for row in rows])
    if not formula.expr.names <= columns.keys() or not chances.any():
        return 0.0
    size, waiting = 0.0, [formula.expr]
    while waiting:
        term = waiting.pop()
        if term.op in ("+", "-", "neg"):
            waiting += term.args
        else:
            sizes = np.nan_to_num(abs(term(columns)), posinf=0.0)
            size += float((chances * sizes).sum() / chances.sum())
    return size
