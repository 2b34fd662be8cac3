"""A family's local rows: the constraints that hold within each block, of every kind together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.rows.kind import RowKind, Term


class LocalRows:
    """Numbers the rows through the kinds in turn, and sends each question to the right one."""

    def __init__(self, kinds: Sequence[RowKind]) -> None:
        self.kinds = kinds = tuple(kind for kind in kinds if kind.count)
        self.starts = [sum(kind.count for kind in kinds[:i]) for i in range(len(kinds))]
        self.count = sum(kind.count for kind in kinds)
        self.own_curves = all(kind.own_curves for kind in kinds)

    def find(self, row: int) -> tuple[RowKind, int]:
        """The row's kind, and its number within that."""
        index = int(np.searchsorted(self.starts, row, "right")) - 1
        return self.kinds[index], row - self.starts[index]

    def _by_kind(self, rows: Ints) -> Iterator[tuple[RowKind, Flags, Ints]]:
        """Each kind present, which rows are its own, and their numbers in it (0 for the rest)."""
        for kind, start in zip(self.kinds, self.starts):
            own = (rows >= start) & (rows < start + kind.count)
            if own.any():
                yield kind, own, np.where(own, rows - start, 0)

    def _gathered(self, rows: Ints, ask: Callable[[RowKind, Ints], Any]) -> Any:
        if len(self.kinds) == 1:
            return ask(self.kinds[0], rows)
        answer = np.zeros(np.shape(rows), bool)
        for kind, own, numbers in self._by_kind(rows):
            answer = np.where(own, ask(kind, numbers), answer)
        return answer

    def constants(self, a: Any, k: Any, rows: Ints) -> Floats:
        return self._gathered(rows, lambda kind, own: kind.constants(a, k, own))

    def holds_in(self, a: Any, k: Any, rows: Ints) -> Flags:
        return self._gathered(rows, lambda kind, own: kind.holds_in(a, k, own))

    def units(self, accounts: Floats, a: Any, k: Any, rows: Ints) -> Floats:
        return self._gathered(rows, lambda kind, own: kind.units(accounts, a, k, own))

    def terms(self, a: Any, k: Any, rows: Ints) -> list[Term]:
        if len(self.kinds) == 1:
            return self.kinds[0].terms(a, k, rows)
        return [
            term._replace(weight=term.weight * (own[..., None] if term.output is None else own))
            for kind, own, numbers in self._by_kind(rows)
            for term in kind.terms(a, k, numbers)
        ]

    def slack(self, a: Ints, k: Ints, means: list[Floats]) -> Floats:
        """As in `RowKind.slack`, and infinite for the rows that a block does not have."""
        each = [kind.slack(a, k, means) for kind in self.kinds]
        slack = each[0] if len(each) == 1 else np.hstack(each)
        return np.where(self.holds_in(a[:, None], k[:, None], np.arange(self.count)), slack, np.inf)

    def worth_adding(self, rows: Ints, shortfall: Floats) -> Ints:
        chosen = [
            start + kind.worth_adding(rows[own] - start, shortfall[own])
            for kind, start in zip(self.kinds, self.starts)
            if (own := (rows >= start) & (rows < start + kind.count)).any()
        ]
        return np.concatenate([rows[:0], *chosen])
