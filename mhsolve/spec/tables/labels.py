"""A CSV table's labels against the grids. Rows are never reordered: a disagreement is an error."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.spec.problem import Role
from mhsolve.spec.reader import describe
from mhsolve.spec.tables.cells import Line, number

_ASSIGNMENT = re.compile(r"(\w+)\s*=\s*([-−+]?[\d.]+(?:,\d+)?(?:[eE][-+]?\d+|/\d+|\s?%)?)")
_SUFFIX = re.compile(r"\D*?([-−]?\d+(?:[.,]\d+)?)\D*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'’\s])\d{3}(?:\1\d{3})*(?:[.,]\d+)?")


def readings(label: str) -> list[float]:
    """The numbers that a label may stand for: 1,000 is one or a thousand."""
    text = label.replace("−", "-").strip("$€£¥ \xa0")
    found = [number(text)]
    if grouped := _GROUPED.fullmatch(text):
        found.append(number(text.replace(grouped[1], "")))
    return [value for value in found if value is not None]


def first_mismatch(labels: Sequence[str], expected: Floats) -> int | None:
    """The first label that is not its grid point, as it might be rounded for print."""
    points = np.unique(expected)
    noise = 1e-6 * np.abs(points).max()
    middles = points[:-1] / 2 + points[1:] / 2
    for i, (label, point) in enumerate(zip(labels, expected.tolist())):
        decimals = len(re.split("[.,]", label)[-1]) if re.search(r"[.,]\d+$", label) else 0
        slack = max(0.51 * 10.0 ** -max(decimals, 2), noise)
        if label and not any(
            abs(value - point) <= slack and points[np.searchsorted(middles, value)] == point
            for value in readings(label)
        ):
            return i
    return None


def check_labels(
    labels: Sequence[str], lines: Sequence[Line], heading: str, role: Role, after: int, noun: str
) -> int:
    """Check one column or row of labels; `lines` has each one's line.

    Numbers without a heading that names their variable must be those of a variable later in the
    role than `after`. Returns the position of the variable matched, or else `after`.
    """
    columns = role.columns()
    by_lower = {name.lower(): name for name in columns} | {name: name for name in columns}

    def insist(name: str, values: Sequence[str]) -> None:
        if (i := first_mismatch(values, columns[name])) is not None:
            order = ", the last variable changing fastest" if len(columns) > 1 else ""
            raise refusal(
                f"line {lines[i].number}",
                f"the {noun} labelled {describe(labels[i])} should be for {name} = "
                f"{columns[name][i]:.10g}. Put the {noun}s in the order of [grids]{order}, or "
                "correct or remove the labels.",
            )

    assigned = [dict(_ASSIGNMENT.findall(label)) for label in labels]
    for written in sorted({name for pairs in assigned for name in pairs}):
        if name := by_lower.get(written) or by_lower.get(written.lower()):
            insist(name, [pairs.get(written, "") for pairs in assigned])
        elif len(columns) == 1:
            insist(role.names[0], [pairs.get(written, "") for pairs in assigned])

    if not any(map(readings, labels)):
        if len(columns) == 1 and (values := _shuffled_suffixes(labels, role.grids[0].points)):
            insist(role.names[0], values)
        return after
    words = re.findall(r"\w+", heading.partition("\\")[0])  # a corner may read "a \ q"
    named = {by_lower.get(word) or by_lower.get(word.lower()) for word in words} - {None}
    candidates = [name for name in columns if name in named] or role.names[after + 1 :]
    candidates = candidates or role.names[-1:]
    matches = [name for name in candidates if first_mismatch(labels, columns[name]) is None]
    if not matches:
        insist(candidates[0], labels)
    return role.names.index(matches[0])


def _shuffled_suffixes(labels: Sequence[str], points: Floats) -> list[str]:
    """The numbers in labels such as q10, q0, if they are the grid's and not a mere count."""
    suffixes = [found[1] for label in labels if (found := _SUFFIX.fullmatch(label[:100]))]
    values = [number(suffix) or 0.0 for suffix in suffixes]
    return suffixes if sorted(values) == sorted(points) and not is_count(suffixes) else []


def is_count(labels: Sequence[str]) -> bool:
    return any(list(labels) == [str(i + start) for i in range(len(labels))] for start in (0, 1))
