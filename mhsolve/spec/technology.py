"""`[technology]`: p(output | action, setting), from formulas, a density or a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.spec.problem import Formula, Problem, Role
from mhsolve.spec.reader import Reader, Section, describe, needed, reported
from mhsolve.spec.rows import Rows

FORMS = ("probabilities", "density", "table")
_EXACT = 1e-12  # a row this near 1 is left as it is
_NOISE = 1e-9  # one this near is normalised without a word
_MOST_ROUNDING = 0.03
_SCANNED = 50_000  # probabilities looked at inside the ranges of continuous actions, on loading
_SCANNED_POINTS = (43, 1001)  # the fewest and the most actions at which they are


def probabilities_at(problem: Problem, actions: Floats) -> Floats:
    """p: (points, settings, outputs) at `actions`: (points, action variables), on no grid.

    Raises ProblemError, naming the point, where it is undefined or not a probability. A
    technology given as a table has no formulas, and cannot be asked.
    """
    points = np.asarray(actions, float).reshape(-1, len(problem.action.grids))
    columns = dict(zip(problem.action.names, points.T))
    rows = Rows(((len(points), columns),), problem.action.grids) * settings(problem)
    if problem.density is not None:
        p = _normalised(_heights(problem.density, rows, problem.output), rows)
    else:
        p = _from_formulas(Reader(), problem.probabilities, rows, problem.output)
    return p.reshape(len(points), -1, problem.output.size)


def settings(problem: Problem) -> Rows:
    """What the technology's middle axis ranges over: a type or state, and then an input."""
    inputs = Rows.of(problem.input)
    if problem.types and problem.technology.shape[1] == len(problem.types) * inputs.size:
        return Rows.of_types(problem.types, problem.traits) * inputs
    return Rows.of(problem.state) * inputs


def read_technology(
    section: Section, action: Role, cases: Rows, inputs: Role, output: Role, folder: str
) -> dict[str, Any]:
    """Problem's fields for the technology. `cases` are the types or states, if there are any."""
    reader, form = section.reader, _form(section)
    entry, place = section.entries[form], section.at(form)
    setting = cases * Rows.of(inputs)
    rows = Rows.of(action) * setting
    _check_request(place, form, action, rows, output)
    fields: dict[str, Any] = {}
    if form == "density":
        from mhsolve.spec.sampling import warn_if_distorted

        rule = "a density may use only outputs, actions, inputs, states and parameters"
        fields[form] = density = reader.formula(entry, place, rows.names + output.names, rule)
        heights = _heights(density, rows, output)
        p = _normalised(heights, rows)
        warn_if_distorted(reader, density, heights, rows, output)
    elif form == "probabilities":
        fields[form] = formulas = _formulas(reader, entry, place, rows, output)
        p = _from_formulas(reader, formulas, rows, output)
    else:
        shapes = [rows, Rows.of(action, inputs)]  # a table may leave out the types or states
        if isinstance(entry, str | dict):
            from mhsolve.spec.tables.technology import read_table

            entry, fields[form] = read_table(reader, entry, shapes, output, folder)
            section.entries = {form: entry}
        p = _from_table(reader, entry, place, shapes, output)
        if len(p) < rows.size:  # the same for every type or state
            p = p.reshape(action.size, 1, inputs.size, -1).repeat(cases.size, axis=1)
    if any(grid.continuous for grid in action.grids):
        _check_inside(fields, _scan(action, setting.size * output.size) * setting, output)
    return fields | {"technology": p.reshape(action.size, -1, output.size)}


def _form(section: Section) -> str:
    given = [form for form in FORMS if form in section]
    if len(given) == 1:
        return given[0]
    if not given and any(map(section.excuses, FORMS)):
        raise reported()
    cause = f"it has {' and '.join(given)}" if given else "missing"
    raise refusal(section.place, f"{cause}. Give exactly one of probabilities, density and table.")


def _check_request(place: str, form: str, action: Role, rows: Rows, output: Role) -> None:
    if rows.size * output.size > limits.TABLE_ENTRIES:
        raise refusal(
            "technology",
            f"{rows.size:,} actions and settings by {output.size:,} outputs are past the limit of "
            f"{limits.TABLE_ENTRIES:,} probabilities. Use fewer points.",
        )
    for grid in action.grids:
        if grid.continuous and form == "table":
            raise refusal(
                place,
                f"{grid.name} is continuous, and a table says nothing between its rows, as at "
                f"{grid.name} = {grid.points[:2].mean():.10g}. Give probabilities or density as "
                f"formulas, or give {grid.name} as a list with a value for each row.",
            )
    for grid in output.grids:
        if grid.continuous and form != "density":
            raise refusal(
                place,
                f"{grid.name} is continuous, so the technology must be a density. Give one, or "
                f"give {grid.name} as a list of values.",
            )


def _scan(action: Role, per_action: int) -> Rows:
    """Actions spread over the continuous ranges, as many as can be checked quickly."""
    ranges = [grid for grid in action.grids if grid.continuous]
    on_grids = Role(tuple(grid for grid in action.grids if not grid.continuous)).size
    count = np.clip(_SCANNED // (per_action * on_grids), *_SCANNED_POINTS) ** (1 / len(ranges))
    grids = [
        replace(grid, points=np.linspace(*grid.ends, max(round(count), 2)))
        if grid.continuous and grid.ends
        else grid
        for grid in action.grids
    ]
    return Rows.of(Role(tuple(grids)))


def _check_inside(fields: dict[str, Any], rows: Rows, output: Role) -> None:
    if "density" in fields:
        midpoints = Role(tuple(replace(grid, edges=None) for grid in output.grids))
        heights = _heights(fields["density"], rows, midpoints)
        if not any(grid.continuous for grid in output.grids):  # else mass may lie between points
            _normalised(heights, rows)
    else:
        _from_formulas(Reader(), fields["probabilities"], rows, output)


def _formulas(
    reader: Reader, entry: Any, place: str, rows: Rows, output: Role
) -> tuple[Formula, ...]:
    if not isinstance(entry, list):
        raise refusal(
            place,
            f"expected a list with a formula per output, but found {describe(entry)}. For one "
            "formula that covers every output, use density.",
        )
    if len(entry) != output.size:
        raise refusal(
            place, f"the list has {len(entry)} formulas for {output.size} outputs. Give one each."
        )
    rule, names = "probabilities may use only actions, inputs, states and parameters", rows.names
    formulas = [
        reader.attempt(reader.formula, text, f"{place}[{i}]", names, rule)
        for i, text in enumerate(entry, 1)
    ]
    return tuple(map(needed, formulas))


def _from_formulas(reader: Reader, formulas: Sequence[Formula], rows: Rows, output: Role) -> Floats:
    p = np.empty((rows.size, output.size))
    for j, formula in enumerate(formulas):
        p[:, j] = formula.expr(rows.columns)
    return _as_probabilities(reader, p, "technology.probabilities", rows, output)


def _heights(density: Formula, rows: Rows, output: Role) -> Floats:
    """(rows, outputs): the density at each point, or its integral over each interval."""
    from mhsolve.spec.integrals import over_outputs

    p = over_outputs(density.expr, rows.columns, rows.size, output)
    _check_entries(p, density.place, rows, output, "density")
    return p


def _normalised(heights: Floats, rows: Rows) -> Floats:
    with np.errstate(over="ignore"):
        totals = heights.sum(axis=1, keepdims=True)
    if (unusable := (totals == 0) | np.isinf(totals)).any():
        row = int(unusable.argmax())
        cause = "overflows" if totals[row] else "is 0 at every output"
        raise refusal(
            "technology.density",
            f"the density {cause}{rows.when(row)}. Check its scale, and that the output grid "
            "covers where the mass lies.",
        )
    return heights / totals


def _from_table(reader: Reader, entry: Any, place: str, shapes: list[Rows], output: Role) -> Floats:
    if not isinstance(entry, list) or not all(isinstance(row, list) for row in entry):
        raise refusal(
            place,
            "expected a list of rows, such as [[0.9, 0.1], [0.5, 0.5]], or the name of a CSV or "
            ".xlsx file.",
        )
    rows = next((rows for rows in shapes if rows.size == len(entry)), shapes[0])
    if len(entry) != rows.size:
        transposed = len(entry) == output.size and len(entry[0]) == rows.size
        each = f": one for each value of ({', '.join(rows.names)})" if rows.names else ""
        raise refusal(
            place,
            f"the table has {len(entry)} rows, but needs {rows.size}{each}."
            f"{' It looks transposed.' * transposed}",
        )
    for i, row in enumerate(entry):
        if len(row) != output.size:
            raise refusal(
                place,
                f"row {i + 1}{rows.when(i)} has {len(row)} entries, but needs {output.size}: one "
                "for each output.",
            )
    p = np.array([reader.numbers(row, f"{place}[{i}]") for i, row in enumerate(entry, 1)])
    return _as_probabilities(reader, p, place, rows, output)


def _check_entries(p: Floats, place: str, rows: Rows, output: Role, noun: str) -> None:
    """Refuse what is undefined or negative, and clip negative rounding noise in place."""
    if p.min() >= 0 and p.max() < np.inf:
        return
    wrong = ~np.isfinite(p)
    if not wrong.any():
        wrong = p < -_EXACT * (p.max(axis=1, keepdims=True) if noun == "density" else 1)
    if wrong.any():
        row, column = divmod(int(wrong.argmax()), output.size)
        value = p[row, column]
        state = (
            "undefined" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:.6g}"
        )
        near = "around" if any(grid.continuous for grid in output.grids) else "of"
        raise refusal(
            place,
            f"the {noun} {near} {Rows.of(output).describe(column)} is {state}{rows.when(row)}. It "
            "must be finite and at least 0: correct it, or leave that point out of the grids.",
        )
    np.maximum(p, 0, out=p)


def _as_probabilities(reader: Reader, p: Floats, place: str, rows: Rows, output: Role) -> Floats:
    _check_entries(p, place, rows, output, "probability")
    with np.errstate(over="ignore"):
        totals = p.sum(axis=1)
    miss = np.abs(totals - 1)
    if miss.max() <= _EXACT:
        return p

    def summary(which: Any) -> str:
        row, more = which[0], len(which) - 1
        others = f" ({more} more row{'s are' if more > 1 else ' is'} off too)" if more else ""
        named = f" for {rows.describe(row)}" if rows.names else ""
        return f"the row{named} sums to {totals[row]:.10g}{others}"

    if (off := np.flatnonzero(miss > _NOISE)).size:
        if (wrong := off[miss[off] > _rounding(p[off])]).size:
            remedy = _likely_slip(p, totals)
            raise refusal(place, f"{summary(wrong)}. Each row must sum to 1.{remedy}")
        reader.warn(place, f"{summary(off)}. That looks like rounding, so it is scaled to 1.")
    p[miss > _EXACT] /= totals[miss > _EXACT, None]
    return p


def _likely_slip(p: Floats, totals: Floats) -> str:
    """What a table whose rows do not sum to 1 may be instead, with the remedy."""
    whole = (p == np.floor(p)).all() and p.max() > 1
    counts = "divide each row by its total"
    if (abs(totals - 100) <= 100 * _MOST_ROUNDING).all():
        remedy = " Write percentages as fractions, or in a CSV file with a % sign."
        return f"{remedy} If these are counts, {counts}." if whole else remedy
    if whole:
        return f" These look like counts: {counts}."
    if len(p) > 1 and (abs(np.minimum(p, 2).sum(axis=0) - 1) <= _MOST_ROUNDING).all():
        return " The columns do, so it looks transposed: give each output a column."
    return ""


def _rounding(p: Floats) -> Floats:
    """How far from 1 each row could sum, had it been printed to its two or more decimals."""
    p = np.minimum(p, 2)
    slack = np.full(len(p), 1e-6)  # single precision
    for decimals in range(6, 1, -1):
        printed = (np.abs(p - p.round(decimals)) < 1e-15).all(axis=1)
        slack[printed] = p.shape[1] * 0.5 * 10.0**-decimals + _NOISE
    return np.minimum(slack, _MOST_ROUNDING + _NOISE)
