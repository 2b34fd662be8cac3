"""Hidden output: the agent gains nothing by misreporting it, whichever action he has taken.

`TruthTelling` holds under the recommended action. With obedience, that rules out disobeying and
then lying too, provided that the action does not change how the agent ranks reports. Where it does,
`DisobeyAndLie` has a row for every deviation and every rule for reporting.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints, pick
from mhsolve.errors import refusal
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import Atoms, Delivery, RowKind, Term
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.stakes import scale, with_movement
from mhsolve.tolerances import SAME_NUMBER

MOST_STRATEGIES = 10_000  # actions × rules for reporting, which every block lists


def hidden_output(parts: Sequence[Part], action_hidden: bool) -> list[RowKind]:
    """The rows that hidden output adds to a block."""
    if not action_hidden or ranks_alike(parts, 0):
        return [TruthTelling(parts)]
    actions, _, outputs = parts[0].p.shape
    if actions * outputs**outputs > MOST_STRATEGIES:
        raise refusal(
            "formulation.hidden",
            "the action changes how the agent ranks reports of output, so each action must be "
            f"checked with each rule for reporting. That is {actions} × {outputs}^{outputs} "
            f"strategies, past the limit of {MOST_STRATEGIES:,} for this kind of problem. Use "
            "fewer outputs or actions, or a utility in which the action is a term of its own.",
        )
    return [TruthTelling(parts), DisobeyAndLie(parts)]


def ranks_alike(parts: Sequence[Part], axis: int) -> bool:
    """Whether the agent ranks reports alike under every action (axis 0), or in every setting (1).

    He does if the curves stay the same, and their scales change only by a common positive factor.
    """
    payoffs = [p.payoffs[-1] for p in parts if p.motivates and not p.payoffs[-1].is_constant]
    if not payoffs or parts[0].p.shape[2] == 1:
        return True
    if any(np.ptp(payoff.variant, axis=axis).any() for payoff in payoffs):
        return False
    scales = np.concatenate(np.broadcast_arrays(*(payoff.scale for payoff in payoffs)), axis=3)
    size = abs(scales).sum(3, keepdims=True)
    return bool((np.ptp(scales / np.where(size > 0, size, 1), axis=axis) <= SAME_NUMBER).all())


def report_utilities(part: Part, a: Any, k: Any, atoms: Atoms) -> Floats:
    """By the formula as written, what each report is worth net (..., true output, report).

    The actions a and the settings k broadcast together, to the leading shape.
    """
    (report, x, share), outputs = atoms, part.p.shape[2]
    setting: Any
    action, setting = (np.asarray(i)[..., None, None] for i in (a, k))
    drawn = part.payoffs[-1].net(action, setting, np.arange(outputs)[:, None], x)
    shape = np.broadcast(a, k).shape
    drawn = (drawn + np.zeros((*shape, outputs, len(x), 1)))[..., 0]
    utility = np.zeros((*shape, outputs, outputs))
    # Pay at which utility is undefined is not open to him.
    np.add.at(utility.T, report, (share * np.where(np.isnan(drawn), -np.inf, drawn)).T)
    return utility


class Lies(RowKind):
    """A kind whose rows each keep the agent from a strategy that misreports output."""

    @abstractmethod
    def strategy(self, recommended: int, row: int) -> tuple[int, list[tuple[int, int]]]:
        """The action that he takes, and each (true output, report) that differ."""


class TruthTelling(Lies):
    """Row q × outputs + r is E[u(q, what q brings)] − E[u(q, what r brings)] ≥ 0."""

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
        for i, part, factor in self.motivating:
            variant = part.variant[a, k, true, -1] if _changes_with_output(part) else None
            terms.append(Term(i, -1, factor[a, k, true], true))
            terms.append(Term(i, -1, -factor[a, k, true], report, variant))
        return terms

    def audit(self, delivery: Delivery) -> tuple[Floats, Floats]:
        a, k = delivery.action, delivery.setting
        utility = np.zeros((self.outputs, self.outputs))
        curve, moved, size = np.zeros((3, self.outputs))
        for i, part, _ in self.motivating:
            (q, x, share), payoff = delivery.atoms[i], part.payoffs[-1]
            utility += report_utilities(part, a, k, delivery.atoms[i])
            drawn, moves = (values[:, 0] for values in with_movement(payoff, a, k, q, x))
            apart = drawn - pick(payoff.net_shift, (a, k, q))[..., 0]
            for total, values in ((curve, apart), (moved, moves), (size, drawn)):
                total += np.bincount(q, share * abs(values), self.outputs)
            size += payoff.grain
        least = 1e-3 * sum(part.payoffs[-1].resolution for _, part, _ in self.motivating)
        sizes = scale(curve, moved, size) + least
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

    def strategy(self, recommended: int, row: int) -> tuple[int, list[tuple[int, int]]]:
        return recommended, [divmod(row, self.outputs)]


class DisobeyAndLie(Lies):
    """Row b × rules + n is U_a less the utility of taking b and reporting by rule n."""

    def __init__(self, parts: Sequence[Part]) -> None:
        actions, _, outputs = parts[0].p.shape
        self.rules = np.indices((outputs,) * outputs).reshape(outputs, -1).T  # (rules, outputs)
        super().__init__(parts, actions * len(self.rules))
        self.obedience = Obedience(parts)
        self.motivating = self.obedience.motivating
        self.own_curves = not any(_changes(part) for _, part in self.motivating)
        self._lying = (self.rules != np.arange(outputs)).any(1)

    def constants(self, a: Ints, k: Ints, rows: Ints) -> Floats:
        return self.obedience.constants(a, k, rows // len(self.rules))

    def terms(self, a: Ints, k: Ints, rows: Ints) -> list[Term]:
        a, k, rows = np.broadcast_arrays(a, k, rows)
        terms, (b, rule) = [], np.divmod(rows, len(self.rules))
        for i, part in self.motivating:
            terms.append(Term(i, -1, part.weight[a, k, :, -1]))
            for q in range(self.outputs):
                variant = part.variant[b, k, q, -1] if _changes(part) else None
                terms.append(Term(i, -1, -part.weight[b, k, q, -1], self.rules[rule, q], variant))
        return terms

    def audit(self, delivery: Delivery) -> tuple[Floats, float]:
        k, p = delivery.setting, self.parts[0].p[:, delivery.setting]
        actions, true = np.arange(len(p)), np.arange(self.outputs)
        worth = sum(
            report_utilities(part, actions, k, delivery.atoms[i]) for i, part in self.motivating
        )
        weighted = np.where(p[..., None] > 0, p[..., None] * worth, 0.0)
        utilities = weighted[:, true, self.rules].sum(2)
        own = np.trace(weighted[delivery.action])
        return (own - utilities).ravel(), self.obedience.audit(delivery)[1]

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        b, rule = np.divmod(rows, len(self.rules))
        return np.broadcast_to((b != a) & self._lying[rule], np.broadcast(a, k, rows).shape)

    def worth_adding(self, rows: Ints, shortfall: Floats) -> Ints:
        """The best rule for each deviation."""
        order = np.argsort(-shortfall)
        first = np.unique(rows[order] // len(self.rules), return_index=True)[1]
        return rows[order[first]]

    def strategy(self, recommended: int, row: int) -> tuple[int, list[tuple[int, int]]]:
        b, rule = divmod(row, len(self.rules))
        return b, [(q, r) for q, r in enumerate(self.rules[rule].tolist()) if q != r]


def _changes_with_output(part: Part) -> bool:
    return part.payoffs[-1].variant.shape[2] > 1


def _changes(part: Part) -> bool:
    return _changes_with_output(part) or not part.separable
