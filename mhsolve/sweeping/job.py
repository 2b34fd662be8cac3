"""A whole sweep as plain data, which any worker can take, and the solving of one point."""

from __future__ import annotations

import hashlib
import json
import math
import random
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

from mhsolve.errors import ProblemError, about, failure
from mhsolve.planning import plan
from mhsolve.solving import solve
from mhsolve.spec.loader import load, reload
from mhsolve.spec.problem import Problem
from mhsolve.sweeping.axes import Axes
from mhsolve.sweeping.figures import WORDS, Path, figure_paths, figures

Row = dict[str, Any]

SWEEP_FORMAT = 1
_TABLE = "technology.table"
_TRIED = 200  # points that must all be refused before the whole sweep is


@dataclass(frozen=True)
class Job:
    document: dict[str, Any]
    axes: Axes
    method: str | None
    time_limit: float | None
    paths: list[Path]
    tables: dict[str, Any]  # the numbers of each CSV table on an axis, by its file's name

    @classmethod
    def of(cls, problem: Problem, axes: Axes, method: str | None, time_limit: float | None) -> Job:
        """A mistake that spoils every point, such as a misspelt name, is refused here."""
        files = [name for name in axes.values.get(_TABLE, ()) if isinstance(name, str)]
        tables = {n: reload(problem, {_TABLE: n}).document["technology"]["table"] for n in files}
        errors = []
        others = random.Random(0).sample(range(axes.size), min(axes.size, _TRIED))
        for index in (0, *others):
            try:
                with about(problem.source):
                    example = reload(problem, axes.settings(index))
                    plan(example, method)
                return cls(
                    problem.document, axes, method, time_limit, figure_paths(example), tables
                )
            except ProblemError as error:
                errors.append(error)
        raise errors[0]

    @cached_property
    def mark(self) -> str:
        """The file's format, and a digest of all that decides its rows. Each row carries it."""
        stated = {key: value for key, value in self.document.items() if key != "title"}
        text = json.dumps(
            [stated, list(self.axes.values.items()), self.method, *self.tables.values()]
        )
        return f"v{SWEEP_FORMAT}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    @cached_property
    def axis_columns(self) -> dict[str, str]:
        """Each axis's column. One named like a figure gets `at.` before it."""
        taken = {"point", "seconds", "sweep", *WORDS, *(".".join(path) for path in self.paths)}
        return {name: f"at.{name}" if name in taken else name for name in self.axes.values}

    @cached_property
    def columns(self) -> list[str]:
        own = (".".join(path) for path in self.paths)
        return ["point", *self.axis_columns.values(), *own, "seconds", "sweep"]

    def row(self, index: int, found: Row) -> Row:
        """A full row, in which a missing word is empty and a missing number is None."""
        row = {name: _tidy(found.get(name), name in WORDS) for name in self.columns}
        settings = dict(zip(self.axis_columns.values(), self.axes.settings(index).values()))
        return row | settings | {"point": index + 1, "sweep": self.mark}

    def solve(self, index: int) -> Row:
        """The row of one point. Whatever goes wrong there is a row too."""
        started = perf_counter()
        settings = self.axes.settings(index)
        if isinstance(name := settings.get(_TABLE), str):
            settings[_TABLE] = self.tables[name]
        try:
            problem = load(self.document, settings)
            found = figures(solve(problem, self.method, time_limit=self.time_limit), self.paths)
        except ProblemError as error:
            reasons = (f"{fault.place}: {fault.message}" for fault in error.faults)
            found = {"status": "invalid", "message": " ".join(reasons)}
        except Exception as error:
            found = {"status": "failed", "message": failure(error)}
        return self.row(index, found | {"seconds": round(perf_counter() - started, 6)})

    def lost(self, index: int) -> Row:
        """The row of a point that kills whichever worker takes it."""
        message = "Every worker that took this point died. It may need more memory than they have."
        return self.row(index, {"status": "failed", "message": message})


def _tidy(value: Any, is_word: bool) -> Any:
    if is_word:
        return " ".join((value or "").split())  # so that a row is one line
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None
