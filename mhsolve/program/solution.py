"""What a method hands to the certificate: contracts, their masses, and multipliers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.family import Family
from mhsolve.program.program import Program


@dataclass
class Multipliers:
    """Prices of the coupling rows, and each block's few multipliers on its local rows.

    prices[0] is the weight on the objective: 1, or 0 to prove that nothing is feasible. A block
    marked `impossible` has multipliers meant to prove that no contract satisfies its rows.
    """

    prices: Floats  # (coupling rows,)
    rows: Ints  # (blocks, m)
    mu: Floats  # (blocks, m), the nonzero ones first
    impossible: Flags  # (blocks,)
    # (blocks, coupling rows). Where one block must satisfy the coupling rows alone, each has its
    # own prices, in place of `prices`.
    own_prices: Floats | None = None

    @classmethod
    def zero(cls, program: Program, prices: Floats | None = None) -> Multipliers:
        return cls.unpriced(program.blocks, program.objective_only if prices is None else prices)

    @classmethod
    def unpriced(cls, blocks: int, prices: Floats) -> Multipliers:
        none = np.zeros((blocks, 0), int)
        return cls(prices, none, np.zeros((blocks, 0)), np.zeros(blocks, bool))

    @classmethod
    def alone(cls, program: Program, prices: Floats) -> Multipliers:
        """With prices for each block, which all start at these."""
        multipliers = cls.zero(program)
        multipliers.own_prices = np.tile(prices, (program.blocks, 1))
        return multipliers

    def copy(self) -> Multipliers:
        own = None if self.own_prices is None else self.own_prices.copy()
        rows, mu = self.rows.copy(), self.mu.copy()
        return Multipliers(self.prices.copy(), rows, mu, self.impossible.copy(), own)

    def prices_of(self, block: int) -> Floats:
        return self.prices if self.own_prices is None else self.own_prices[block]

    def set_prices(self, block: int, prices: Floats) -> None:
        """Set the prices that this block faces: its own if it has any, and otherwise everyone's."""
        if self.own_prices is None:
            self.prices = prices
        else:
            self.own_prices[block] = prices

    def of(self, block: int) -> tuple[Ints, Floats]:
        """The local rows that are priced in one block, and their multipliers."""
        priced = self.mu[block] > 0
        return self.rows[block, priced], self.mu[block, priced]

    def among(self, blocks: Ints) -> Multipliers:
        """Those of some blocks only, in that order."""
        mu = self.mu[blocks]
        width = np.count_nonzero(mu.any(0))
        own = None if self.own_prices is None else self.own_prices[blocks]
        rows = self.rows[blocks, :width]
        return Multipliers(self.prices, rows, mu[:, :width], self.impossible[blocks], own)

    def weights(self, family: Family, local: Ints) -> Floats:
        """What each account is worth (n, accounts), if these are the multipliers of `local`."""
        if self.own_prices is None:
            return family.weights(local, self.prices)
        return family.own_weights(local, self.own_prices)

    def store(self, blocks: Ints, rows: Ints, mu: Floats) -> None:
        order = np.argsort(mu <= 0, axis=1, kind="stable")
        order = order[:, : np.count_nonzero(mu > 0, axis=1).max(initial=0)]
        width, each = order.shape[1], np.arange(len(blocks))[:, None]
        if (extra := width - self.mu.shape[1]) > 0:
            self.rows = np.hstack([self.rows, np.zeros((len(self.rows), extra), int)])
            self.mu = np.hstack([self.mu, np.zeros((len(self.mu), extra))])
        self.mu[blocks] = 0
        self.rows[blocks, :width] = rows[each, order]
        self.mu[blocks, :width] = np.maximum(mu[each, order], 0)

    def store_one(self, block: int, rows: Ints, mu: Floats) -> None:
        self.store(np.array([block]), rows[None], mu[None])


@dataclass
class Solution:
    """What a method hands to the audit. With no contracts, the multipliers may prove why."""

    contracts: list[Contract]
    masses: Floats
    multipliers: Multipliers | None
    stopped: bool = False
    iterations: int = 0
    terms: Floats | None = None  # of the program's schedule, if it has one
    final: bool = False  # any gap that remains is the method's own, and no retry would close it
    gave_up: bool = False  # a search of a problem that is not convex ended with no contract
    # The shadow prices of the contract shown, where `multipliers` bound a wider class of contracts.
    shadow: Multipliers | None = None
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # further fields for the result

    @classmethod
    def empty(cls, multipliers: Multipliers | None = None, stopped: bool = False) -> Solution:
        return cls([], np.zeros(0), multipliers, stopped)
