"""A whole sweep as plain data, which any worker can take, and the solving of a run of points."""

from __future__ import annotations

import hashlib
import json
import math
import random
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

from mhsolve.errors import ProblemError, about, failure
from mhsolve.neighbours import solve_many
from mhsolve.planning import plan
from mhsolve.result import Result
from mhsolve.spec.loader import load, reload
from mhsolve.spec.problem import Problem
from mhsolve.sweeping.axes import Axes
from mhsolve.sweeping.figures import WORDS, Path, figure_paths, figures

Row = dict[str, Any]

SWEEP_FORMAT = 1
_TABLE = "technology.table"
_TRIED = 200  # points that must all be refused before the whole sweep is
# Neighbouring points share work, so they are solved in runs. A run is lost with its worker, and
# must not hold up the others, so only small programs are put in one.
_LONGEST_RUN = 250
_RUN_VARIABLES = 200_000  # in all of a run's programs
_FEWEST_RUNS = 4
_SHORTEST_RUN = 8  # a shorter one gains too little


@dataclass(frozen=True)
class Job:
    document: dict[str, Any]
    axes: Axes
    method: str | None
    time_limit: float | None
    paths: list[Path]
    tables: dict[str, Any]  # the numbers of each CSV table on an axis, by its file's name
    run_length: int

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
                paths, length = figure_paths(example), _run_length(example, axes, method)
                return cls(problem.document, axes, method, time_limit, paths, tables, length)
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
        taken = {"point", "seconds", "sweep", *WORDS, *self.figure_columns}
        return {name: f"at.{name}" if name in taken else name for name in self.axes.values}

    @cached_property
    def figure_columns(self) -> list[str]:
        return [".".join(path) for path in self.paths]

    @cached_property
    def columns(self) -> list[str]:
        return ["point", *self.axis_columns.values(), *self.figure_columns, "seconds", "sweep"]

    def runs(self, done: Container[int]) -> list[range]:
        """The runs that hold a point still to be solved.

        They are cut at the same places whoever solves them and whatever is done already. So even
        a row's last digits do not depend on the workers, or on where the sweep was interrupted.
        """
        size, length = self.axes.size, self.run_length
        every = (range(start, min(start + length, size)) for start in range(0, size, length))
        return [run for run in every if any(index not in done for index in run)]

    def row(self, index: int, found: Row) -> Row:
        """A full row, in which a missing word is empty and a missing number is None."""
        row: Row = {"point": index + 1}
        row.update(zip(self.axis_columns.values(), self.axes.settings(index).values()))
        for name in (*self.figure_columns, "seconds"):
            value = found.get(name)
            if name in WORDS:
                row[name] = " ".join((value or "").split())  # so that a row is one line
            elif isinstance(value, (float, int)) and math.isfinite(value):
                row[name] = float(value)
            else:
                row[name] = None
        row["sweep"] = self.mark
        return row

    def solve(self, run: range) -> Iterator[Row]:
        """The rows of consecutive points. Whatever goes wrong at a point is a row too."""
        started = perf_counter()
        loaded = list(self._problems(run))
        loading = (perf_counter() - started) / len(run)
        problems = [problem for problem in loaded if isinstance(problem, Problem)]
        solved = solve_many(problems, self.method, time_limit=self.time_limit)
        for index, problem in zip(run, loaded):
            started = perf_counter()
            found = self._figures(next(solved) if isinstance(problem, Problem) else problem)
            found["seconds"] = round(loading + perf_counter() - started, 6)
            yield self.row(index, found)

    def _problems(self, run: range) -> Iterator[Problem | Exception]:
        """Where only a number on the last axis changes, a point is made from the one before."""
        (name, values), before = list(self.axes.values.items())[-1], None
        numeric = all(type(values[index % len(values)]) in (int, float) for index in run)
        for index in run:
            try:
                if before is not None and numeric and index % len(values):
                    before = reload(before, {name: values[index % len(values)]})
                else:
                    before, settings = None, self.axes.settings(index)
                    if isinstance(table := settings.get(_TABLE), str):
                        settings[_TABLE] = self.tables[table]
                    before = load(self.document, settings)
                yield before
            except Exception as error:
                yield error

    def _figures(self, outcome: Result | Exception) -> Row:
        if isinstance(outcome, Result):
            return dict(zip(self.figure_columns, figures(outcome, self.paths)))
        if isinstance(outcome, ProblemError):
            reasons = (f"{fault.place}: {fault.message}" for fault in outcome.faults)
            return {"status": "invalid", "message": " ".join(reasons)}
        return {"status": "failed", "message": failure(outcome)}

    def lost(self, index: int) -> Row:
        """The row of a point that kills whichever worker takes it."""
        message = "Every worker that took this point died. It may need more memory than they have."
        return self.row(index, {"status": "failed", "message": message})


def _run_length(first: Problem, axes: Axes, method: str | None) -> int:
    """How many points to solve together. One, unless all are small linear programs."""
    try:
        ends = (first, reload(first, axes.settings(axes.size - 1)))
    except ProblemError:
        ends = (first, first)
    length = min(_LONGEST_RUN, -(-axes.size // _FEWEST_RUNS))
    for problem in ends:
        grids = (*problem.choice.grids, *problem.action.grids)
        searched = problem.pay_rule or problem.formulation.lotteries != "all"
        several = problem.types or problem.promise.grids
        linear = (method or problem.solver.method) in ("auto", "lp", "dw")
        if searched or several or not linear or any(grid.continuous for grid in grids):
            return 1
        length = min(length, _RUN_VARIABLES // (problem.technology.size * problem.choice.size))
    return length if length >= _SHORTEST_RUN else 1
