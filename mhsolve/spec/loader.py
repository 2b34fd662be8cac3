"""A file or a dict to a Problem."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any

from mhsolve.errors import ProblemError, refusal
from mhsolve.spec.assembly import assemble
from mhsolve.spec.overrides import apply_overrides
from mhsolve.spec.plain import plain
from mhsolve.spec.problem import Problem
from mhsolve.spec.text import read_text
from mhsolve.spec.toml_syntax import doubtful_lists, parse_toml


def load(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read and check a problem, from a TOML file or from a dict of the same tables.

    `overrides` maps names to values, as `--set` does: a parameter (`"gamma"`), a grid's key
    (`"c.points"`) or a full path (`"formulation.implement.a"`). A value of None removes the key.
    Bad input raises ProblemError, which lists each fault with its place and remedy.
    """
    started = time.perf_counter()
    if not isinstance(source, str | os.PathLike | Mapping):
        raise refusal("", f"a problem is a path or a dict, not {type(source).__name__}.")
    name = "" if isinstance(source, Mapping) else os.fsdecode(source)
    try:
        text = "" if isinstance(source, Mapping) else read_text(name)
        tables = source if isinstance(source, Mapping) else parse_toml(text)
        document = apply_overrides(plain(tables), overrides or {})
        return assemble(document, name, started, doubtful_lists(text))
    except ProblemError as error:
        raise ProblemError(error.faults, name) from None


def reload(problem: Problem, overrides: Mapping[str, Any]) -> Problem:
    """The problem with more overrides applied. Its file is not read again."""
    started = time.perf_counter()
    try:
        return assemble(apply_overrides(problem.document, overrides), problem.source, started)
    except ProblemError as error:
        raise ProblemError(error.faults, problem.source) from None
