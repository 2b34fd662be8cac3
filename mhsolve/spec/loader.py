"""A file or a dict to a Problem."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any

from mhsolve.errors import ProblemError, about, refusal
from mhsolve.spec.assembly import assemble
from mhsolve.spec.overrides import apply_overrides
from mhsolve.spec.plain import plain
from mhsolve.spec.problem import Problem
from mhsolve.spec.reuse import Earlier, changed, with_new_numbers
from mhsolve.spec.text import read_with_doubt
from mhsolve.spec.toml_syntax import doubtful_lists, parse_toml


def load(
    source: str | os.PathLike[str] | Mapping[str, Any] | Problem,
    overrides: Mapping[str, Any] | None = None,
) -> Problem:
    """Read and check a problem, from a TOML file, a dict of the same tables, or another Problem.

    `overrides` maps names to values, as `--set` does: a parameter (`"gamma"`), a grid's key
    (`"c.points"`) or a full path (`"formulation.implement.a"`). A value of None removes the key.
    Bad input raises ProblemError, which lists each fault with its place and remedy.
    """
    started = time.perf_counter()
    if not isinstance(source, str | os.PathLike | Mapping | Problem):
        raise refusal("", f"a problem is a path, a dict or a Problem, not {type(source).__name__}.")
    if not isinstance(overrides, Mapping | None):
        raise refusal("overrides", 'expected a dict, such as {"c.points": 81}.')
    if isinstance(source, Problem):
        return reload(source, overrides or {})
    name = "" if isinstance(source, Mapping) else os.fsdecode(source)
    with about(name):
        tables, warnings = (source, []) if isinstance(source, Mapping) else _read_file(name)
        return assemble(apply_overrides(plain(tables), overrides or {}), name, started, warnings)


def reload(problem: Problem, overrides: Mapping[str, Any]) -> Problem:
    """The problem with more overrides applied. Its files are not read again, and what the
    overrides leave alone is kept, as the same objects."""
    started = time.perf_counter()
    if quick := with_new_numbers(problem, overrides):
        return changed(problem, **quick, load_seconds=time.perf_counter() - started)
    with about(problem.source):
        document = apply_overrides(problem.document, overrides)
        about_text = [warning for warning in problem.warnings if warning.startswith("line ")]
        earlier = Earlier.of(problem, document)
        new = assemble(document, problem.source, started, about_text, earlier)
        fields: dict[str, Any] = {"files": tuple(dict.fromkeys(problem.files + new.files))}
        same_table = document.get("technology") is problem.document.get("technology")
        if problem.table and not new.table and same_table:
            _check_order(problem, new)
            fields |= {"table": problem.table, "warnings": new.warnings + problem.table.warnings}
    return changed(new, **fields)


def _check_order(problem: Problem, new: Problem) -> None:
    """A file's table was put in the order of the grids, and its labels are gone."""

    def values(of: Problem) -> dict[str, list[Any]]:
        roles = (of.action, of.state, of.traits, of.input, of.output)
        return {g.name: list(g.labels or g.points) for role in roles for g in role.grids}

    before = values(problem)
    for name, now in values(new).items():
        if now != before.get(name, now) and set(now) == set(before[name]):
            raise refusal(
                name,
                "the table was matched with this grid in another order. Load the problem's file "
                "with this override, or set technology.table again.",
            )


def _read_file(name: str) -> tuple[dict[str, Any], list[str]]:
    """The file's tables, and any warnings about its text."""
    text, doubt = read_with_doubt(name)
    doubts = [doubt] if doubt else []
    try:
        return parse_toml(text), [*map(str, doubts), *doubtful_lists(text)]
    except ProblemError as error:
        raise ProblemError([*doubts, *error.faults]) from None
