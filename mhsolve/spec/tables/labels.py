"""A table's labels against the grids: the order that they put its rows or columns in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mhsolve.errors import refusal
from mhsolve.spec.problem import Grid, Role
from mhsolve.spec.reader import describe
from mhsolve.spec.rows import Rows
from mhsolve.spec.tables.cells import is_count, is_index_heading, number, readings

_VALUE = r"[-−+]?[\d.]+(?:,\d+)?(?:[eE][-+]?\d+|/\d+|\s?%)?"
_ASSIGNMENT = re.compile(rf"(\w+)\s*=\s*({_VALUE}|[^\W\d][\w /-]*)")
_SUFFIX = re.compile(r"(\D*?)([-−]?\d+(?:[.,]\d+)?)\D*")
_UNNAMED = ("V", "X", "Var", "Column", "column_", "...", "[", "[,")  # as programs number columns
_PAIRS_SHOWN = 4


class Strip(NamedTuple):
    """A column of labels for the rows, or a row of labels for the columns."""

    heading: str
    labels: Sequence[str]
    lines: Sequence[int]  # where each label is in the file


class _Claim(NamedTuple):
    """That a strip gives the values of one of these variables. A blank value says nothing."""

    strip: Strip
    values: Sequence[str]
    grids: Sequence[Grid]


@dataclass
class Arrangement:
    order: list[int]  # for each point of the grids, its row or column in the table
    matched: int = 0  # strips that are the grids' values, and not merely 0, 1, 2, ...
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def arrange(strips: Sequence[Strip], role: Role, noun: str) -> Arrangement:
    """`noun` is "row" or "column"."""
    found = Arrangement(list(range(role.size)))
    claims: list[_Claim] = []
    unread: list[Strip] = []
    for i, strip in enumerate(strips if role.grids else ()):
        if i == 0 and len(strips) > len(role.grids) and _is_index(strip, role):
            continue  # pandas and R number the rows, before the real labels
        own = _claims(strip, role, noun)
        is_plain = is_count(strip.labels) and not _named(strip.heading, role)
        if is_plain and not _in_order(own, role):
            _check_plain_numbers(strip, role, noun)
            if noun == "column" or is_index_heading(strip.heading):
                found.notes.append(f"The {noun}s are numbered, and so taken in order.")
                continue
        claims += own
        found.matched += bool(own) and not is_plain
        if not own and any(strip.labels):
            unread.append(strip)
    if not _in_order(claims, role):
        found.order = _order(claims, role, noun)
        found.notes.append(f"The {noun}s were put in the order of [grids] by their labels.")
    elif unread and not claims and role.size > 1:
        _pair_words(found, unread[-1], role, noun)
    return found


def names_a_variable(text: str, role: Role) -> bool:
    """Whether a heading or a label such as `a=0.5` speaks of one of the role's variables."""
    return bool(_named(text.partition("=")[0], role))


def _named(heading: str, role: Role) -> list[Grid]:
    words = re.findall(r"\w+", heading)
    exact = [grid for grid in role.grids if grid.name in words]
    return exact or [g for g in role.grids if g.name.lower() in map(str.lower, words)]


def _is_index(strip: Strip, role: Role) -> bool:
    if is_count(strip.labels):
        return not _named(strip.heading, role)
    return not strip.heading and all(label.isdigit() for label in strip.labels)


def _claims(strip: Strip, role: Role, noun: str) -> list[_Claim]:
    """Words that the grids do not have make no claim."""
    labels, claims = strip.labels, []
    named = _named(strip.heading, role)
    worded = [
        grid
        for grid in named or role.grids
        if {label.casefold() for label in labels} & {word.casefold() for word in grid.labels}
    ]
    if worded:
        return [_Claim(strip, labels, worded)]
    assigned = [dict(_ASSIGNMENT.findall(label)) for label in labels]
    for written in sorted({name for pairs in assigned for name in pairs}):
        values = [pairs.get(written, "").strip() for pairs in assigned]
        for grid in _named(written, role) or (role.grids if len(role.grids) == 1 else ()):
            if grid.labels or any(map(readings, values)):
                claims.append(_Claim(strip, values, [grid]))
    numbers = [label if readings(label) else "" for label in labels]
    # One number among words, such as a title's year, is no label.
    if sum(map(bool, numbers)) >= min(2 if noun == "column" else 1, role.size):
        claims.append(_Claim(strip, numbers if noun == "column" else labels, named or role.grids))
    elif not claims and len(role.grids) == 1:
        suffixes = _suffixes(labels, role.grids[0])
        if suffixes and not is_count(suffixes):
            claims.append(_Claim(strip, suffixes, role.grids))
    return claims


def _suffixes(labels: Sequence[str], grid: Grid) -> list[str]:
    """The numbers in labels such as q10, q0, if they are the grid's."""
    suffixes = [found[2] for label in labels if (found := _SUFFIX.fullmatch(label[:100]))]
    values = [number(suffix) or 0.0 for suffix in suffixes]
    return suffixes if sorted(values) == sorted(grid.points) and not grid.labels else []


def _places(values: Sequence[str], grid: Grid) -> list[set[int]]:
    """For each label, the places in the grid that it may stand for, as rounded for print."""
    if grid.labels:
        words = {word.casefold(): i for i, word in enumerate(grid.labels)}
        words |= {word: i for i, word in enumerate(grid.labels)}
        found = [words.get(value, words.get(value.casefold())) for value in values]
        return [set() if i is None else {i} for i in found]
    order = np.argsort(grid.points)
    points = grid.points[order]
    noise, middles = 1e-6 * np.abs(points).max(), points[:-1] / 2 + points[1:] / 2

    def places(label: str) -> set[int]:
        decimals = len(re.split("[.,]", label)[-1]) if re.search(r"[.,]\d+$", label) else 0
        slack = max(0.51 * 10.0 ** -max(decimals, 2), noise)
        nearest = [(value, np.searchsorted(middles, value)) for value in readings(label)]
        return {int(order[i]) for value, i in nearest if abs(value - points[i]) <= slack}

    known = {label: places(label) for label in set(values)}
    return [known[label] for label in values]


def _first_out_of_order(values: Sequence[str], grid: Grid, role: Role) -> int | None:
    shape = [len(each.points) for each in role.grids]
    expected = np.unravel_index(np.arange(role.size), shape)[role.grids.index(grid)].tolist()
    places = _places(values, grid)
    return next((i for i, at in enumerate(expected) if values[i] and at not in places[i]), None)


def _disorder(claims: Sequence[_Claim], role: Role) -> tuple[_Claim, Grid, int] | None:
    """The first label that is not where the grids have it. Strips that do not name their
    variable must come in the order of the variables."""
    after = -1
    for claim in claims:
        grids = [grid for grid in claim.grids if role.grids.index(grid) > after] or claim.grids[-1:]
        wrong = [_first_out_of_order(claim.values, grid, role) for grid in grids]
        if None not in wrong:
            return claim, grids[0], wrong[0] or 0
        after = role.grids.index(grids[wrong.index(None)])
    return None


def _in_order(claims: Sequence[_Claim], role: Role) -> bool:
    return _disorder(claims, role) is None


def _order(claims: Sequence[_Claim], role: Role, noun: str) -> list[int]:
    """Reordering needs every variable's labels, each of which can mean only one thing."""
    places = {grid: [0] * role.size for grid in role.grids if len(grid.points) == 1}
    sound = True
    for claim in claims:
        values = list(claim.values)
        for i in range(1, len(values)):  # a merged cell, or a label that is not repeated
            values[i] = values[i] if claim.strip.labels[i] else values[i - 1]
        options = {grid: _places(values, grid) for grid in claim.grids}
        fitting = {
            grid: [min(at) for at in found]
            for grid, found in options.items()
            if all(len(at) == 1 for at in found) and len(set().union(*found)) == len(grid.points)
        }
        if len(fitting) == 1:
            ((grid, found),) = fitting.items()
            sound &= places.setdefault(grid, found) == found
        elif not fitting and len(claim.grids) == 1 and set() in options[claim.grids[0]]:
            raise _stranger(claim, options[claim.grids[0]].index(set()), noun)
        else:
            sound = False
    if sound and len(places) == len(role.grids):
        shape = [len(grid.points) for grid in role.grids]
        points = np.ravel_multi_index([places[grid] for grid in role.grids], shape)
        if len(set(points.tolist())) == role.size:
            order: list[int] = points.argsort().tolist()
            return order
    disorder = _disorder(claims, role)
    assert disorder is not None
    claim, grid, i = disorder
    each, fastest = "", ""
    if len(role.grids) > 1:
        each, fastest = ", under the name of each variable", ", the last variable changing fastest"
    raise refusal(
        f"line {claim.strip.lines[i]}",
        f"the {noun} labelled {describe(claim.strip.labels[i])} should be for "
        f"{Rows.of(role).describe(i)}. Label each {noun} once{each}; or remove the labels, and put "
        f"the {noun}s in the order of [grids]{fastest}.",
    )


def _stranger(claim: _Claim, i: int, noun: str) -> Exception:
    grid = claim.grids[0]
    values = grid.labels or [f"{point:.10g}" for point in grid.points[:7].tolist()]
    listed = ", ".join(values[:6]) + (", ..." if len(values) > 6 else "")
    return refusal(
        f"line {claim.strip.lines[i]}",
        f"the {noun} labelled {describe(claim.strip.labels[i])} is for no value of {grid.name} "
        f"({listed}). Correct the label or the grid; or remove the labels, and put the {noun}s in "
        "the order of [grids].",
    )


def _check_plain_numbers(strip: Strip, role: Role, noun: str) -> None:
    """0, 1, 2, ... only number the rows, unless the grid has the same values in another order."""
    grid = max(role.grids, key=lambda grid: len(grid.points))
    counted = [float(label) for label in strip.labels]
    if grid.points.tolist() != counted == sorted(grid.points):
        raise refusal(
            f"line {strip.lines[0]}",
            f"the labels from {strip.labels[0]} to {strip.labels[-1]} could be values of "
            f"{grid.name}, or merely {noun} numbers, and the two readings differ. For values, "
            f"write them as {grid.name}={strip.labels[0]}. To take the {noun}s in order, remove "
            "them.",
        )


def _pair_words(found: Arrangement, strip: Strip, role: Role, noun: str) -> None:
    """Words that match no grid are taken in order, and the user is told how."""
    labels, grid = strip.labels, role.grids[0]
    parts = [_SUFFIX.fullmatch(label[:100]) for label in labels]
    if all(parts) and is_count(numbers := [part[2] for part in parts if part]):
        is_automatic = all(part and part[1] in _UNNAMED for part in parts)
        as_values = [float(text) for text in numbers]
        if is_automatic or grid.points.tolist() == as_values or not _suffixes(labels, grid):
            found.notes.append(f"The {noun}s are numbered, and so taken in order.")
            return
    least, most = (labels[int(i)].lower() for i in (grid.points.argmin(), grid.points.argmax()))
    if (
        noun == "column"
        and len(role.grids) == 1
        and not grid.labels
        and "high" in least
        and "low" in most
    ):
        raise refusal(
            f"line {strip.lines[0]}",
            f"the column labelled {describe(labels[int(grid.points.argmin())])} is where the grid "
            "has its lowest output. Put the columns in the order of [grids], or label them with "
            "the grid's values.",
        )
    rows = Rows.of(role)
    pairs = [
        f"{describe(labels[i])} as {rows.describe(i)}" for i in range(role.size)[:_PAIRS_SHOWN]
    ]
    more = "; and so on" if role.size > _PAIRS_SHOWN else ""
    found.warnings.append(
        f"the {noun}s are taken in order: {'; '.join(pairs)}{more}. If that is wrong, or to be "
        f"rid of this warning, label each with its value, as in {rows.describe(0)!r}."
    )
