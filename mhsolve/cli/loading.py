"""FILE and its `--set` options, to a Problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mhsolve.cli.delivery import Delivery
from mhsolve.cli.streams import warn
from mhsolve.spec.loader import load
from mhsolve.spec.overrides import parse_setting
from mhsolve.spec.problem import Problem


def load_problem(file: str, settings: Sequence[str] | None, delivery: Delivery) -> Problem:
    """Warnings are shown at once, so that nobody waits out a solve of the wrong problem."""
    overrides: dict[str, Any] = {}
    for name, value in map(parse_setting, settings or ()):
        overrides.pop(name, None)  # settings apply in order, so a repeated one moves to the end
        overrides[name] = value
    problem = load(file, overrides)
    delivery.spare(problem.files)
    warn(problem.warnings)
    return problem
