"""What the first-order approach would have said, and the deviations that it overlooks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mhsolve.report.document import Heading, Paragraph, Piece, number, point
from mhsolve.report.headline import VALUE_DIGITS
from mhsolve.report.schedule import Row

if TYPE_CHECKING:
    from mhsolve.result import Result

_MOST_NAMED = 4


def first_order_words(row: Row) -> str:
    less = "less" if row["direction"] == "down" else "more"
    return f"{point(row['recommended'])} rather than a little {less} {row['first_order']}"


def first_order_approach(result: Result) -> list[Piece]:
    if (approach := getattr(result, "first_order_approach", None)) is None:
        return []
    if approach["valid"]:
        text = (
            "It is valid here. With the agent's first-order condition alone the value is the "
            "same, and under this contract no other action pays."
        )
        return [Heading("The first-order approach"), Paragraph(text)]
    claimed = number(approach["objective"], VALUE_DIGITS)
    text = (
        f"It is not valid here. With the agent's first-order condition alone it would claim "
        f"{claimed}, by a contract under which he does better with another action."
    )
    distant = [row for row in result.multipliers["incentives"] if "first_order" not in row]
    distant.sort(key=lambda row: -row["multiplier"])
    if named := [point(row["deviation"]) for row in distant[:_MOST_NAMED]]:
        others = f", and {len(distant) - len(named)} more" * (len(distant) > len(named))
        subject = "deviations that bind are" if len(distant) > 1 else "deviation that binds is"
        text += f" The {subject} {'; '.join(named)}{others}."
    return [Heading("The first-order approach"), Paragraph(text)]
