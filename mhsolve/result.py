"""What a solve returns: plain data, the same in Python as in the JSON."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from inspect import get_annotations
from typing import TYPE_CHECKING, Any, Self, TypedDict

import numpy as np

from mhsolve.version import FORMAT, __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mhsolve.report.document import Piece


@dataclass(frozen=True, repr=False)
class Result:
    """The fields are described in docs/results.md. Each model's subclass declares its own."""

    title: str
    model: str
    method: str
    status: str
    message: str = ""
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    max_violation: float | None = None
    objective_scale: float | None = None
    bound_kind: str | None = None
    continuous: list[str] = field(default_factory=list)
    contract: list[dict[str, Any]] = field(default_factory=list)
    agent_utility: float | None = None
    principal_utility: float | None = None
    multipliers: dict[str, Any] = field(default_factory=dict)
    expected: dict[str, float] = field(default_factory=dict)
    roles: dict[str, list[str]] = field(default_factory=dict)
    size: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    iterations: int = 0
    certificate: dict[str, Any] | None = None
    # The fields that a subclass declares. One that does not apply is absent, as it is in the JSON.
    _details: dict[str, Any] = field(default_factory=dict)
    # Whoever made the result says how to find its first best, which some figures show.
    _first_best: Callable[[Result], Result | None] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, _first_best: Any = None, **given: Any) -> Self:
        """A result from the common fields and those that its model's class declares, mixed."""
        details = {name: given.pop(name) for name in list(given) if name not in _COMMON}
        if unknown := details.keys() - _declared(cls.__mro__):
            raise TypeError(f"{cls.__name__} declares no field {', '.join(sorted(unknown))}")
        return cls(**given, _details=details, _first_best=_first_best)

    if not TYPE_CHECKING:  # to a type checker, only the declared fields exist

        def __getattr__(self, name: str) -> Any:
            try:
                return vars(self)["_details"][name]
            except KeyError:
                raise AttributeError(f"this result has no field '{name}'") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._details]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as data that is strict JSON."""
        own = {name: getattr(self, name) for name in _COMMON}
        return dict(strict({"format": FORMAT, "version": __version__} | own | self._details))

    def records(self) -> list[dict[str, Any]]:
        """The contract as flat rows, ready for a data frame."""
        return [_flat(row) for row in self.contract]

    def plot(self) -> Figure:
        """The figure that `--plot` draws. A notebook shows it, and its `savefig` writes it."""
        from mhsolve.report.plots.results import result_figure, shows_first_best

        best = self._first_best(self) if self._first_best and shows_first_best(self) else None
        return result_figure(self, best)

    def __str__(self) -> str:
        from mhsolve.report.notebook import printed_text

        return printed_text(self._document())

    def _document(self) -> list[Piece]:
        from mhsolve.report.summary import remarks, summary

        return summary(self) + remarks([self.message], self.warnings)

    def __repr__(self) -> str:
        value = "" if self.objective is None else f", objective {self.objective:.10g}"
        return f"<Result {self.status} by {self.method}{value}>"

    def _repr_html_(self) -> str:
        from mhsolve.report.notebook import html_text

        return html_text(self._document())


_COMMON = tuple(f.name for f in fields(Result) if not f.name.startswith("_"))


@cache
def _declared(bases: tuple[type, ...]) -> set[str]:
    return {name for base in bases for name in get_annotations(base)}


class Stage(TypedDict):
    stage: str
    detail: str
    objective: float | None
    seconds: float


class Trace(TypedDict):
    dual_value: list[float]
    prices: list[list[float]]
    action: list[int]
    choices: list[list[float]]


class TypeResult(TypedDict):
    mass: float
    parameters: dict[str, float]
    utility: float
    payment: float
    expected: dict[str, float]


class StagedResult(Result):
    """The result of a model that `hybrid` and `lagrangian` can solve."""

    stages: list[Stage]
    trace: Trace


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """A contract row with its variables as columns. One named like a field gets `at.` before it."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "at":
            flat |= {f"at.{name}" if name in row else name: x for name, x in value.items()}
        elif isinstance(value, dict):
            flat |= {f"{key}.{name}": x for name, x in value.items()}
        else:
            flat[key] = value
    return flat


def strict(data: Any) -> Any:
    """A copy as strict JSON: plain containers and numbers, and None for what is not finite."""
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(value) for value in data]
    return strict(data.tolist()) if isinstance(data, np.ndarray | np.generic) else data


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the best contract and bound so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
