"""Repeated contracts, beside policy iteration on a plain LP for each state and promise."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import mhsolve
from benchmarks.cases import Case
from tests import plain_repeated


def plain_lp(problem: mhsolve.Problem) -> float:
    """It is handed the grids and the technology for nothing."""
    document, form = problem.to_dict(), asdict(problem.formulation)
    roles = {"compensation": problem.choice} | {
        role: getattr(problem, role) for role in ("state", "action", "input", "output", "promise")
    }
    document["grids"] = {
        name: {grid.name: grid.points.tolist() for grid in role.grids}
        for name, role in roles.items()
    }
    document["formulation"] = {key: value for key, value in form.items() if value is not None}
    document["parameters"] = problem.parameters
    return float(plain_repeated.value(document, problem.technology))


def _beside_lp(file: str, overrides: dict[str, Any]) -> Case:
    return Case(file, overrides, peer=f"{__name__}.plain_lp", agreement=1e-7, ratio=100)


_FIRM: dict[str, Any] = {name: {"min": 0, "max": 2, "points": 10} for name in ("k", "next_k")}
_FIRM |= {"w.points": 100, "c.points": 50, "q": [0, 0.75, 1.5, 2.25, 3]}
_FIRM |= {"z": [0.1, 0.3, 0.5, 0.7, 0.9]}
_FIRM |= {"technology.density": "binomial_pmf(q / 0.75, 4, z * (0.5 + 0.3 * sqrt(k)))"}

CASES = {
    "village": _beside_lp(
        "village", {"autarky": -0.081, "w.min": -0.0805, "formulation.initial_promise": -0.08}
    ),
    "hidden-income": _beside_lp("hidden-income", {"autarky": -0.081}),
    "unemployment": _beside_lp("unemployment", {}),
    "capital": _beside_lp("capital", {}),
    "large-firm": Case("capital", _FIRM, seconds=10, megabytes=1000),
}
