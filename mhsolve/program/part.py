"""One thing to choose after each output, and how a cell makes that choice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.cells.batch import Terms
from mhsolve.program.cells.search import CellBounds, CellSearch, spans
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.program.space import Space
from mhsolve.watch import Watch


class Part:
    """A job's pay, a type's bundle or next period's promise. A cell is a part at one output.

    The part feeds `accounts`, one term each, from its payoffs in order. If it `motivates`, its last
    term is in the utility of the agent who takes the hidden action.

    Methods take weights and variants as (..., t). Terms past the part's own are further variants of
    the last payoff: the agent's utility under other actions or outputs, if its curve changes.
    """

    def __init__(
        self,
        p: Floats,
        payoffs: Sequence[Payoff],
        accounts: Sequence[int],
        motivates: bool,
        region: Region | None = None,
    ) -> None:
        self.region, self._unsplit, numbers = region, tuple(payoffs), None
        if region is not None:  # a cell's first variant then says what it allows, too
            first, numbers = payoffs[0].split(region.number)
            payoffs = [first, *payoffs[1:]]
        self.payoffs, self.accounts, self.motivates = tuple(payoffs), np.array(accounts), motivates
        self.p, self.space = p, payoffs[0].space
        self.separable = not motivates or payoffs[-1].variant.shape[0] == 1

        shape = (*p.shape, len(accounts))  # (actions, settings, outputs, terms)
        self.weight = np.empty(shape)  # probability × scale
        self.variant = np.empty(shape, np.int32)
        self.base = np.empty((*p.shape[:2], len(accounts)))  # the expected shift
        self.spans = spans(len(payoffs))
        for payoff, span in zip(payoffs, self.spans):
            self.weight[..., span] = p[..., None] * payoff.scale
            self.variant[..., span] = payoff.variant
            by_output = payoff.shift.shape[2] > 1
            shift = (p[..., None] * payoff.shift).sum(2) if by_output else payoff.shift[:, :, 0]
            self.base[..., span] = shift
        self.cells = CellSearch(self.payoffs, self.variant, self.separable, region, numbers)

    def on(self, space: Space) -> Part:
        """The same part, choosing from another space."""
        region = None if self.region is None else self.region.on(space)
        payoffs = [p.on(space if region is None else region.space) for p in self._unsplit]
        return Part(self.p, payoffs, self.accounts.tolist(), self.motivates, region)

    def curves(self, variants: Ints, x: Floats, order: int = 0) -> Floats:
        """The terms' curves at x (..., d), or their first or second derivatives."""
        return self.cells.curves(variants, x, order)

    @property
    def strictly_concave(self) -> bool:
        return self.cells.strictly_concave

    def maximise(
        self, weights: Floats, variants: Ints, rough: bool = False
    ) -> tuple[Floats, Floats]:
        """Each cell's best choice (..., d), and the curves there (..., t).

        On a range it may fall short, and the more so if it is rough. Only `bound` proves anything.
        """
        cells, terms = weights.shape[:-1], weights.shape[-1]
        x, values = self.cells.best(weights.reshape(-1, terms), variants.reshape(-1, terms), rough)
        return x.reshape(*cells, -1), values.reshape(*cells, terms)

    def bound(
        self,
        weights: Floats,
        variants: Ints,
        accuracy: Floats | float,
        watch: Watch | None = None,
        start: Floats | None = None,
    ) -> CellBounds:
        """A true upper bound on each cell's maximum, and the best choice found on the way.

        The bound comes within `accuracy` (...) of that choice's value, unless work or time runs
        out first. It is then looser, but still a bound: this never raises `Stopped`. A caller who
        has the choices from `maximise` can pass them as `start`.
        """
        cells, terms = weights.shape[:-1], weights.shape[-1]
        weights, variants = weights.reshape(-1, terms), variants.reshape(-1, terms)
        x = (
            self.maximise(weights, variants)[0]
            if start is None
            else start.reshape(len(weights), -1)
        )
        accuracy = np.broadcast_to(accuracy, cells).ravel()
        found = self.cells.bound(weights, variants, x, accuracy, watch or Watch())
        return CellBounds._make(array.reshape(cells + array.shape[1:]) for array in found)

    def terms(self, weights: Floats, variants: Ints) -> Terms:
        return self.cells.terms(weights, variants)
