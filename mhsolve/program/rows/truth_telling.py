"""Truth-telling about output: having seen q, the agent gains nothing by reporting r.

Row q × outputs + r is E[u(q, what q brings)] − E[u(q, what r brings)] ≥ 0, under the recommended
action. With obedience, that rules out disobeying and then lying too, provided that the action does
not change how the agent ranks reports.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Delivery, RowKind, Term
from mhsolve.tolerances import CONSTANT_WEIGHT


class TruthTelling(RowKind):
    def __init__(self, parts: Sequence[Part]) -> None:
        shape = parts[0].p.shape
        super().__init__(parts, shape[2] ** 2)
        self.motivating = [
            (i, part, np.broadcast_to(part.payoffs[-1].scale[..., 0], shape))
            for i, part in enumerate(parts)
            if part.motivates
        ]
        self.own_curves = not any(_changes_with_output(part) for _, part, _ in self.motivating)

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        return np.zeros(np.broadcast(a, k, rows).shape)

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        terms, (true, report) = [], np.divmod(rows, self.outputs)
        for i, part, scale in self.motivating:
            variant = part.variant[a, k, true, -1] if _changes_with_output(part) else None
            terms.append(Term(i, -1, scale[a, k, true], true))
            terms.append(Term(i, -1, -scale[a, k, true], report, variant))
        return terms

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        a, k, true = delivery.action, delivery.setting, np.arange(self.outputs)[:, None]
        utility, sizes = np.zeros((self.outputs, self.outputs)), np.zeros(self.outputs)
        for i, part, _ in self.motivating:
            (report, x, share), payoff = delivery.atoms[i], part.payoffs[-1]
            drawn = (payoff.exact(a, k, true, x) + np.zeros((self.outputs, len(x), 1)))[..., 0]
            worth = share * np.where(np.isnan(drawn), -np.inf, drawn)
            np.add.at(utility.T, report, worth.T)
            own = worth[report, np.arange(len(x))]
            shift = share * np.broadcast_to(payoff.shift[..., 0], part.p.shape)[a, k, report]
            sizes += np.bincount(
                report, abs(own - shift) + CONSTANT_WEIGHT * abs(own), self.outputs
            )
            sizes += 1e-3 * payoff.resolution
        return (utility.diagonal()[:, None] - utility).ravel(), sizes.repeat(self.outputs)

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        return np.broadcast_to(rows % (self.outputs + 1) != 0, np.broadcast(a, k, rows).shape)

    def worth_adding(self, rows: Ints, shortfall: Floats) -> Ints:
        """For each true output, the nearest report that pays. It often rules out the farther."""
        true, report = np.divmod(rows, self.outputs)
        order = np.lexsort((-shortfall, abs(true - report), true))
        return rows[order[np.unique(true[order], return_index=True)[1]]]

    def outputs_of(self, row: int) -> dict[str, int]:
        return {"at": row // self.outputs, "reports": row % self.outputs}


def _changes_with_output(part: Part) -> bool:
    return part.payoffs[-1].variant.shape[2] > 1
