"""The kinds of line that `[constraints]` takes. A new kind is one line here, and one class."""

from __future__ import annotations

from typing import Literal, NamedTuple


class Kind(NamedTuple):
    # What the user writes. An inequality becomes its greater side less its lesser.
    form: Literal["test", "inequality", "value"]
    example: str
    rows: str | None = (
        None  # for a kind that compares outputs, its class in `program.rows.by_output`
    )


KINDS = {
    "always": Kind("test", "c <= q"),  # takes choices away: see `program.region`
    "on_average": Kind("inequality", "c <= 1.5"),  # is one more coupling row
    "given_output": Kind("inequality", "sqrt(c) >= 1", "GivenOutput"),
    "increasing": Kind("value", "c", "Increasing"),
}
