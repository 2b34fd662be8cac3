"""A document to a Problem: what all models share, and then what the model's `keys` reads."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from mhsolve.errors import refusal
from mhsolve.models import module_of
from mhsolve.options import SolverOptions
from mhsolve.spec.draft import Draft
from mhsolve.spec.problem import ROLE_FIELDS, Formulation, Parameters, Problem
from mhsolve.spec.reader import Reader, Section, describe, needed
from mhsolve.spec.reuse import Earlier
from mhsolve.spec.solver import read_options


def assemble(
    document: dict[str, Any],
    source: str,
    started: float,
    warnings: Iterable[str] = (),
    earlier: Earlier | None = None,
) -> Problem:
    """Read plain data, which becomes the problem's own. `started` is a `time.perf_counter()`."""
    reader = Reader(warnings=list(warnings))
    if earlier:
        reader.parsed, reader.uses = dict(earlier.problem.parsed), dict(earlier.problem.uses)
    fields = reader.attempt(_fields, Section(reader, "", document), source, earlier)
    reader.raise_faults()
    return Problem(
        **needed(fields),
        source=source,
        files=(source, *reader.files),
        warnings=tuple(reader.warnings),
        load_seconds=time.perf_counter() - started,
    )


def _fields(root: Section, source: str, earlier: Earlier | None) -> dict[str, Any]:
    """A field that cannot be read comes out as None, and leaves its fault with the reader."""
    draft = Draft(root, source, earlier)
    return {
        "title": draft.attempt(_title, root),
        "model": draft.model,
        "parameters": Parameters(draft.parameters),
        "choice": draft.choice,
        **{name: draft.role(role) for role, name in ROLE_FIELDS.items()},
        # What a model has if it does not say otherwise.
        "agent": None,
        "principal": None,
        "technology": np.ones((1, 1, 1)),
        "formulation": Formulation(),
        "types": (),
        "endowments": {},
        "clubs": (),
        "pay_rule": None,
        **module_of(draft.model, "keys").read(draft),
        "solver": read_options(root.section("solver"), SolverOptions),
        "parsed": root.reader.parsed,
        "uses": root.reader.uses,
        "labels": root.reader.labels,
        "document": root.entries,
    }


def _title(root: Section) -> str:
    title = root.entries.get("title", "")
    if isinstance(title, bool | list | dict):
        raise refusal("title", f"expected text in quotes, but found {describe(title)}.")
    return str(title)
