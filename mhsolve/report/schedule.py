"""The tables that the models share: what is given in each event, and the constraints' prices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from mhsolve.report.document import (
    Heading,
    Paragraph,
    Piece,
    number,
    omitted,
    point,
    table,
    thinned,
)
from mhsolve.report.noise import cleaned

if TYPE_CHECKING:
    from mhsolve.spec.problem import Grid

Row = dict[str, Any]
Key = TypeVar("Key", bound=Hashable)

MARK = "*"
_MOST_DRAWS = 8  # of one lottery
_MOST_PRICES = 12
_RESIDUE = 1e-7  # of a lottery: what a search for a continuous action leaves beside a grid point


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def by_variables(rows: Iterable[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    return grouped(rows, lambda row: tuple(row["at"][name] for name in names))


def total(rows: Iterable[Row]) -> float:
    return sum(row["probability"] for row in rows)


def mean_of(rows: Sequence[Row], name: str) -> float:
    """A variable's mean over rows that have some probability."""
    return sum(row["probability"] * row["at"][name] for row in rows) / total(rows)


def share(row: Row) -> float:
    """A row's chance within its own lottery."""
    return row["conditional" if "conditional" in row else "probability"]


class Lotteries:
    """Draws up schedules, and marks the lotteries that may be no more than a coarse grid."""

    def __init__(self, grids: Sequence[Grid], continuous: Sequence[str] = ()) -> None:
        self.grids, self.continuous = grids, continuous
        self.marked: dict[str, Grid] = {}

    def marks(self, points: Sequence[Row]) -> list[str]:
        """For each point of one lottery, a mark if it also draws a neighbour on the grid."""
        return [
            MARK * any(self._neighbours(one, other) for other in points if other is not one)
            for one in points
        ]

    def _neighbours(self, one: Row, other: Row) -> bool:
        stepped = {}
        for grid in self.grids:
            low, high = sorted((one[grid.name], other[grid.name]))
            if low == high:
                continue
            if grid.labels or ((grid.points > low) & (grid.points < high)).any():
                return False
            # A listed pair, such as work or shirk, has nothing in between to stand in for.
            if grid.name not in self.continuous and (grid.is_range or len(grid.points) > 2):
                stepped[grid.name] = grid
        self.marked |= stepped
        return bool(stepped)

    def schedule(
        self,
        header: Sequence[str],
        events: Sequence[tuple[Sequence[Any], list[Row]]],
        what: str,
        extra: Sequence[str] = (),
    ) -> list[Piece]:
        """An event is its cells under `header`, and its lottery. `extra` are keys of the rows."""
        shown = [(cells, self._without_residue(draws)) for cells, draws in thinned(events)]
        names = [grid.name for grid in self.grids]
        random = any(len(draws) > 1 for _, draws in shown)
        lines, cut = [], False
        for cells, draws in shown:
            least = sorted(map(share, draws))[-_MOST_DRAWS:][0]
            likely = [row for row in draws if share(row) >= least][:_MOST_DRAWS]
            cut |= len(likely) < len(draws)
            for i, (row, mark) in enumerate(zip(likely, self.marks([r["at"] for r in likely]))):
                line = [""] * len(cells) if i else list(map(number, cells))
                line += [self._given(grid, row["at"][grid.name]) for grid in self.grids]
                chance = f"{number(share(row))}{mark or ' '}" if len(draws) > 1 else ""
                lines.append([*line, *(row[key] for key in extra), *[chance] * random])
        drawn = table([*header, *names, *extra, *["lottery"] * random], lines)
        pieces: list[Piece] = [drawn._replace(align=f"{drawn.align[:-1]}r")]
        if cut:
            text = (
                f"Showing a lottery's {_MOST_DRAWS} likeliest draws. --format csv gives them all."
            )
            pieces.append(Paragraph(text, aside=True))
        return pieces + omitted(len(shown), len(events), what, "csv")

    def _without_residue(self, draws: list[Row]) -> list[Row]:
        """A draw whose chance prints as 1 is sure, if the other is only the next point of a grid.

        A slight chance of something far off is another matter: it may be what deters the agent.
        """
        if len(draws) != 2:
            return draws
        rare, usual = sorted(draws, key=share)
        adjacent = Lotteries(self.grids, self.continuous)._neighbours(rare["at"], usual["at"])
        return (
            [usual]
            if adjacent and share(rare) < _RESIDUE and number(share(usual)) == "1"
            else draws
        )

    def _given(self, grid: Grid, value: Any) -> str:
        """A point of the grid is exact, however small. A value between them may be rounding."""
        if grid.name in self.continuous and value not in grid.points:
            value = cleaned(value, abs(grid.points).min(where=grid.points != 0, initial=1.0))
        return number(value)

    def footnote(self, can_be_continuous: Sequence[str]) -> list[Piece]:
        if not self.marked:
            return []
        free = [n for n, grid in self.marked.items() if grid.is_range and n in can_be_continuous]
        remedy = " ".join(f"--set {name}.continuous=true" for name in free) or "a finer grid"
        text = (
            f"{MARK} A lottery between neighbouring grid points of {' and '.join(self.marked)}, "
            f"which may only stand in for a value between them. Try {remedy}."
        )
        return [Paragraph(text, aside=True)]


def temptation(row: Row) -> str:
    told = {name: row["recommended"][name] for name in row["deviation"]}
    inputs = {name: x for name, x in row["recommended"].items() if name not in told}
    return f"{point(told)} rather than {point(row['deviation'])}" + (
        f", given {point(inputs)}" if inputs else ""
    )


def prices(
    coupling: dict[str, float], incentives: Sequence[Row], name: Callable[[Row], str] = temptation
) -> list[Piece]:
    """The coupling constraints, then the dearest of the incentive constraints that bind."""
    dearest = sorted(incentives, key=lambda row: -row["multiplier"])[:_MOST_PRICES]
    shown = thinned(list(coupling.items()))
    rows = [*shown, *((name(row), row["multiplier"]) for row in dearest)]
    if not rows:
        return []
    return [
        Heading("Constraints and their shadow prices"),
        table(["constraint", "price"], [(words, number(price)) for words, price in rows]),
        *omitted(len(shown), len(coupling), "other constraints"),
        *omitted(len(dearest), len(incentives), "binding incentive constraints, dearest first"),
    ]
