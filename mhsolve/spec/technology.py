"""`[technology]`: p(output | action, input), from formulas, a density or a table."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import refusal
from mhsolve.spec.problem import Formula, Role
from mhsolve.spec.reader import Reader, Section, describe, describe_point, needed, reported
from mhsolve.spec.truncation import warn_if_cut_off

FORMS = ("probabilities", "density", "table")
_EXACT = 1e-12  # a row this near 1 is left as it is
_NOISE = 1e-9  # one this near is normalised without a word
_MOST_ROUNDING = 0.03


def read_technology(section: Section, form: str, rows: Role, output: Role) -> Floats:
    """p: (rows, outputs), each row summing to 1. `rows` ranges over (action, input)."""
    read = {"probabilities": _from_formulas, "density": _from_density, "table": _from_table}[form]
    return read(section.reader, section.entries[form], section.at(form), rows, output)


def technology_form(section: Section) -> str:
    given = [form for form in FORMS if form in section]
    if len(given) == 1:
        return given[0]
    if not given and any(map(section.excuses, FORMS)):
        raise reported()
    cause = f"it has {' and '.join(given)}" if given else "missing"
    raise refusal(section.place, f"{cause}. Give exactly one of probabilities, density and table.")


def check_size(rows: Role, output: Role) -> None:
    if rows.size * output.size > limits.TABLE_ENTRIES:
        raise refusal(
            "technology",
            f"{rows.size:,} actions and inputs by {output.size:,} outputs are past the limit of "
            f"{limits.TABLE_ENTRIES:,} probabilities. Use fewer points.",
        )


def _from_formulas(reader: Reader, entry: Any, place: str, rows: Role, output: Role) -> Floats:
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
    rule = "probabilities may use only actions, inputs and common parameters"
    formulas = [
        reader.attempt(reader.formula, text, f"{place}[{i}]", rows.names, rule)
        for i, text in enumerate(entry, 1)
    ]
    values, p = rows.columns(), np.empty((rows.size, output.size))
    for j, formula in enumerate(formulas):
        p[:, j] = needed(formula).expr(values)
    return _as_probabilities(reader, p, place, rows, output)


def _from_density(reader: Reader, entry: Any, place: str, rows: Role, output: Role) -> Floats:
    rule = "a density may use only outputs, actions, inputs and common parameters"
    density = reader.formula(entry, place, rows.names + output.names, rule)
    p = _tabulate(density, rows, output)
    _check_entries(p, place, rows, output, "density", _EXACT * p.max(axis=1, keepdims=True))
    with np.errstate(over="ignore"):
        totals = p.sum(axis=1, keepdims=True)
    if (unusable := (totals == 0) | np.isinf(totals)).any():
        row = int(unusable.argmax())
        cause = "overflows" if totals[row] else "is 0 at every output"
        raise refusal(
            place,
            f"the density {cause} when {describe_point(rows.at(row))}. Check its scale, and that "
            "the output grid covers where the mass lies.",
        )
    warn_if_cut_off(reader, density, p, rows, output)
    p /= totals
    return p


def _tabulate(density: Formula, rows: Role, output: Role) -> Floats:
    values = {name: column[:, None] for name, column in rows.columns().items()}
    p = np.empty((rows.size, output.size))
    p[:] = density.expr(values | output.columns())
    return p


def _from_table(reader: Reader, entry: Any, place: str, rows: Role, output: Role) -> Floats:
    if not isinstance(entry, list) or not all(isinstance(row, list) for row in entry):
        raise refusal(
            place,
            "expected a list of rows, such as [[0.9, 0.1], [0.5, 0.5]], or a CSV file's name.",
        )
    if len(entry) != rows.size:
        transposed = len(entry) == output.size and len(entry[0]) == rows.size
        raise refusal(
            place,
            f"the table has {len(entry)} rows, but needs {rows.size}: one for each value of "
            f"({', '.join(rows.names)}).{' It looks transposed.' * transposed}",
        )
    for i, row in enumerate(entry):
        if len(row) != output.size:
            raise refusal(
                place,
                f"row {i + 1} ({describe_point(rows.at(i))}) has {len(row)} entries, but needs "
                f"{output.size}: one for each output.",
            )
    p = np.array([reader.numbers(row, f"{place}[{i}]") for i, row in enumerate(entry, 1)])
    return _as_probabilities(reader, p, place, rows, output)


def _check_entries(p: Floats, place: str, rows: Role, output: Role, noun: str, noise: Any) -> None:
    """Refuse what is undefined or negative, and clip negative rounding noise in place."""
    if p.min() >= 0 and p.max() < np.inf:
        return
    wrong = ~np.isfinite(p)
    if not wrong.any():
        wrong = p < -noise
    if wrong.any():
        row, column = divmod(int(wrong.argmax()), output.size)
        value = p[row, column]
        state = (
            "undefined" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:.6g}"
        )
        raise refusal(
            place,
            f"the {noun} of {describe_point(output.at(column))} is {state} when "
            f"{describe_point(rows.at(row))}. It must be finite and at least 0: correct it, or "
            "leave that point out of the grids.",
        )
    np.maximum(p, 0, out=p)


def _as_probabilities(reader: Reader, p: Floats, place: str, rows: Role, output: Role) -> Floats:
    _check_entries(p, place, rows, output, "probability", _EXACT)
    with np.errstate(over="ignore"):
        totals = p.sum(axis=1)
    miss = np.abs(totals - 1)

    def summary(which: Any) -> str:
        row, more = which[0], len(which) - 1
        others = f" ({more} more row{'s are' if more > 1 else ' is'} off too)" if more else ""
        return f"the row for {describe_point(rows.at(row))} sums to {totals[row]:.10g}{others}"

    if (off := np.flatnonzero(miss > _NOISE)).size:
        if (wrong := off[miss[off] > _rounding(p[off])]).size:
            percent = abs(totals[wrong[0]] - 100) <= 100 * _MOST_ROUNDING
            remedy = " Write percentages as fractions, or in a CSV file with a % sign." * int(
                percent
            )
            raise refusal(place, f"{summary(wrong)}. Each row must sum to 1.{remedy}")
        reader.warn(place, f"{summary(off)}. That looks like rounding, so it is scaled to 1.")
    p[miss > _EXACT] /= totals[miss > _EXACT, None]
    return p


def _rounding(p: Floats) -> Floats:
    """How far from 1 each row could sum, had it been printed to its two or more decimals."""
    p = np.minimum(p, 2)
    slack = np.full(len(p), 1e-6)  # single precision
    for decimals in range(6, 1, -1):
        printed = (np.abs(p - p.round(decimals)) < 1e-15).all(axis=1)
        slack[printed] = p.shape[1] * 0.5 * 10.0**-decimals + _NOISE
    return np.minimum(slack, _MOST_ROUNDING + _NOISE)
