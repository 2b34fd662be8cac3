"""The Lagrangian is a sum over cells, one for each type and basket. This finds each cell's best.

A cell weighs the accounts at its own type's parameters, and the agent's index at those of each type
that is tempted by it. `Part` does the search: types stand where it has actions, and a tempted type
where it has a deviation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.calculus import ZERO
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.program.screening.menu import Prices
from mhsolve.program.screening.program import Basket, Ledger, Screening
from mhsolve.tolerances import SUM_ROUNDING
from mhsolve.watch import Watch


class Cells:
    """One basket's cells. `priced` has each account's weights, the index's last."""

    def __init__(self, program: Screening, basket: Basket, priced: Sequence[Ledger]) -> None:
        # The first payoff also says what the holder is allowed, so the index cannot stand alone.
        own = [ledger for ledger in priced[:-1] if ledger.account in basket.pieces] or priced[:1]
        self.program, self.basket, self.priced = program, basket, [*own, priced[-1]]
        key = basket, *(ledger.account for ledger in self.priced)
        if key not in program.cache:
            program.cache[key] = _part(program, basket, self.priced)
        self.part = part = program.cache[key]
        self.is_empty = part.region is not None and bool(part.region.is_empty.any())
        terms = [_terms(*pair, program.types) for pair in zip(part.payoffs, self.priced)]
        self._terms = [np.hstack(arrays) for arrays in zip(*terms)]
        # The best choices that a quick search finds, (types, the basket's variables).
        self.x: Floats = np.tile(basket.space.low, (program.types, 1))
        if not self.is_empty:
            self.x = part.maximise(*self._terms)[0]

    def value(self) -> float:
        """Their sum at `x`. It is −∞ if `always` leaves some type nothing."""
        return -np.inf if self.is_empty else float(self._heights(self.x)[0].sum())

    def bound(self, accuracy: float, watch: Watch | None) -> float:
        """A sum that no choices exceed. `accuracy` is for each cell."""
        if self.is_empty:
            return -np.inf
        found = self.part.bound(*self._terms, accuracy, watch, self.x)
        value, gross = self._heights(found.x)
        above = np.maximum(found.upper - (self._terms[0] * found.curves).sum(1), 0)
        return float((value + above + SUM_ROUNDING * gross).sum())

    def _heights(self, x: Floats) -> tuple[Floats, Floats]:
        return heights(self.program, self.basket, self.priced, np.arange(len(x)), x)


def lagrangian(program: Screening, prices: Prices) -> tuple[float, list[Floats]]:
    """Its value at the cells' best choices, and those choices. It estimates the bound."""
    priced = program.priced(prices)
    cells = [Cells(program, basket, priced) for basket in program.baskets]
    value = sum(best.value() for best in cells) - prices.rows @ program.target(prices.lies)
    return float(value), [best.x for best in cells]


def heights(
    program: Screening, basket: Basket, priced: Sequence[Ledger], holder: Ints, x: Floats
) -> tuple[Floats, Floats]:
    """The cells of the sorted `holder` at choices x, and the size of their terms."""
    value, gross = np.zeros((2, len(holder)))
    for ledger in priced:
        if expr := basket.pieces.get(ledger.account):
            entry, atom = ledger.by_atom(holder)
            terms = program.values(expr, ledger.viewer[entry], x[atom], basket.space.names)
            terms = terms * ledger.coefficient[entry]
            value += np.bincount(atom, terms, len(holder))
            gross += np.bincount(atom, abs(terms), len(holder))
    return value, gross


def _part(program: Screening, basket: Basket, priced: Sequence[Ledger]) -> Part:
    region = Region(basket.tests, program.context, basket.space) if basket.tests else None
    space = basket.space if region is None else region.space
    formulas = [(basket.pieces.get(own.account, ZERO), own.account.place) for own in priced]
    payoffs = [Payoff(expr, program.context, space, place, region) for expr, place in formulas]
    return Part(np.ones((program.types, 1, 1)), payoffs, range(len(payoffs)), True, region)


def _terms(payoff: Payoff, ledger: Ledger, types: int) -> tuple[Floats, Ints]:
    """Each cell's weight on each distinct curve, and the curve's variant: both (types, t)."""
    scale, variant = (np.broadcast_to(v.ravel(), types) for v in (payoff.scale, payoff.variant))
    curves = int(variant.max()) + 1
    keys, term = np.unique(ledger.holder * curves + variant[ledger.viewer], return_inverse=True)
    holder, curve = np.divmod(keys, curves)
    place = np.arange(len(keys)) - holder.searchsorted(holder)
    weights = np.zeros((types, place.max(initial=0) + 1))
    variants = np.repeat(variant[:, None], weights.shape[1], axis=1)
    weights[holder, place] = np.bincount(term, ledger.coefficient * scale[ledger.viewer], len(keys))
    variants[holder, place] = curve
    return weights, variants
