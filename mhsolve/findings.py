"""`compare`, `check` and `verify` for Python: the commands' answers, as objects that display."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mhsolve.errors import about, refusal
from mhsolve.report import tools as documents
from mhsolve.report.document import Piece
from mhsolve.report.notebook import html_text, printed_text
from mhsolve.report.summary import remarks
from mhsolve.result import Result, strict
from mhsolve.solving import check_request
from mhsolve.spec.problem import Problem
from mhsolve.tools import comparison, inspection, verification


class Findings(Mapping[str, Any]):
    """A command's JSON, whose fields are keys and attributes. It displays as its table."""

    def __init__(
        self,
        data: dict[str, Any],
        document: Callable[[dict[str, Any]], list[Piece]],
        also: Sequence[Piece] = (),
    ) -> None:
        self._data, self._document, self._also = data, document, also

    def to_dict(self) -> dict[str, Any]:
        """Everything, as data that is strict JSON."""
        return dict(strict(self._data))

    def __getitem__(self, name: str) -> Any:
        return self._data[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_data"][name]
        except KeyError:
            raise AttributeError(f"there is no field '{name}'") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._data]

    def __bool__(self) -> bool:
        """False for an invalid contract or methods that disagree, so that `assert` can fail."""
        return bool(self._data.get("valid", True) and self._data.get("agree", True))

    def __repr__(self) -> str:
        return printed_text([*self._document(self._data), *self._also])

    def _repr_html_(self) -> str:
        return html_text([*self._document(self._data), *self._also])


def compare(
    problem: Problem,
    methods: Sequence[str] | None = None,
    *,
    regimes: bool = False,
    time_limit: float | None = None,
) -> Findings:
    """Solve by each method, or under each information regime, and put the answers side by side."""
    check_request(problem, time_limit)
    if regimes and methods is not None:
        raise refusal("methods", "regimes=True chooses each regime's method. Leave one out.")
    if regimes:
        found = comparison.compare_regimes(problem, time_limit)
    else:
        names = methods.split(",") if isinstance(methods, str) else methods
        found = comparison.compare_methods(problem, names, time_limit)
    said = remarks(found.get("disagreements", []), problem.warnings)
    document = partial(documents.comparison_document, has_types=bool(problem.types))
    return Findings(found, document, said)


def check(problem: Problem) -> Findings:
    """What was read, its size, and which textbook conditions hold. Nothing is solved."""
    check_request(problem, None)
    found = inspection.inspect(problem)
    return Findings(found, documents.inspection_document, remarks([], found["warnings"]))


def verify(
    problem: Problem,
    result: Result | Mapping[str, Any] | Sequence[Mapping[str, Any]] | str | os.PathLike[str],
    *,
    exact: bool = False,
) -> Findings:
    """Audit a contract: a Result, its `to_dict()`, the path of its JSON, or a list of rows."""
    check_request(problem, None)
    source = ""
    if isinstance(result, str | os.PathLike):
        source = os.fsdecode(result)
        saved = verification.read_saved(source)
    elif isinstance(result, Result):
        saved = result.to_dict()
    elif isinstance(result, Mapping | list | tuple):
        saved = strict(dict(result) if isinstance(result, Mapping) else {"contract": result})
    else:
        kinds = "a Result, a dict, a list of rows or a path"
        raise refusal("result", f"expected {kinds}, not {type(result).__name__}.")
    with about(source):
        audit = verification.verify(problem, saved, exact)
    faults = remarks(documents.listed_faults(audit), [])
    return Findings(audit, documents.verification_document, faults)
