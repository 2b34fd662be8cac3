"""Labels in results. Inside, a label is its place in its grid; users see the word."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mhsolve.errors import did_you_mean, refusal
from mhsolve.spec.problem import Problem

# The fields, at any depth, that give variables their values.
_POINTS = {"at", "recommended", "deviation", "actions", "state", "parameters", "values"}
_POINTS |= {"output", "report", "reports", "input", "next_state"}
_NOT_OURS = ("problem", "certificate", "roles")  # these go back in as they came out


def with_labels(problem: Problem, fields: dict[str, Any]) -> dict[str, Any]:
    """A result's fields with labels for numbers. A label has no mean, so `expected` drops it."""
    return _changed(problem, fields, lambda name, place: problem.labels[name][round(place)])


def with_numbers(problem: Problem, saved: Any) -> Any:
    """A saved result as it was before `with_labels`, but for the means."""

    def place(name: str, word: Any) -> float:
        labels = problem.labels[name]
        if word not in labels:
            remedy = did_you_mean(str(word), labels)
            raise refusal("result", f"{word!r} is not a label of {name}. {remedy}")
        return float(labels.index(word))

    return _changed(problem, saved, place)


def _changed(problem: Problem, fields: Any, change: Callable[[str, Any], Any]) -> Any:
    if not problem.labels or not isinstance(fields, Mapping):
        return fields

    def entry(field: str, name: str, value: Any) -> Any:
        if field not in _POINTS or name not in problem.labels or isinstance(value, Mapping):
            return walk(name, value)
        if isinstance(value, list | tuple | np.ndarray):
            return [change(name, each) for each in value]
        return change(name, value)

    def walk(field: str, value: Any) -> Any:
        if isinstance(value, list):
            return [walk(field, each) for each in value]
        if not isinstance(value, Mapping):
            return value
        kept = [name for name in value if field != "expected" or name not in problem.labels]
        return {name: entry(field, name, value[name]) for name in kept}

    return {key: value if key in _NOT_OURS else walk(key, value) for key, value in fields.items()}
