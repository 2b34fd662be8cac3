"""Multipliers at some recommendations, in terms that outlast any one slate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints

_MOST_KEPT = 60


@dataclass(frozen=True, eq=False)
class Duals:
    at: Floats  # (n, dims): the recommended actions
    setting: Ints  # (n,)
    prices: Floats  # (n, coupling rows), the first being the weight on the objective
    deviations: Floats  # (n, m, dims)
    nu: Floats  # (n, m): on obedience to each of those
    mu: Floats  # (n, rows): on the first-order condition, and then on the other local rows

    @classmethod
    def unpriced(cls, at: Floats, setting: Ints, prices: Floats, rows: int) -> Duals:
        """With these prices for the coupling rows, and none for the local ones."""
        n, dims = at.shape
        none = np.zeros((n, 0, dims)), np.zeros((n, 0)), np.zeros((n, rows))
        return cls(at, setting, np.tile(prices, (n, 1)), *none)

    @classmethod
    def joined(cls, parts: Sequence[Duals]) -> Duals:
        count, width = sum(map(len, parts)), max(part.nu.shape[1] for part in parts)
        deviations, nu = np.zeros((count, width, parts[0].at.shape[1])), np.zeros((count, width))
        start = 0
        for part in parts:
            own = slice(start, start + len(part)), slice(part.nu.shape[1])
            deviations[own], nu[own], start = part.deviations, part.nu, start + len(part)
        at, setting, prices, mu = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("at", "setting", "prices", "mu")
        )
        return cls(at, setting, prices, deviations, nu, mu)

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, which: Any) -> Duals:
        return Duals(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def size(self) -> Floats:
        """(n,): the sum of those on local rows."""
        return self.mu.sum(1) + self.nu.sum(1)

    def pruned(self) -> Duals:
        """One recommendation's, with only its dearest deviations. Mixing would pile them up."""
        kept = np.argsort(-self.nu[0])[: min(np.count_nonzero(self.nu), _MOST_KEPT)]
        return replace(self, deviations=self.deviations[:, kept], nu=self.nu[:, kept])

    def placed(self, at: Floats, setting: Ints) -> Duals:
        """The same multipliers, for use at other recommendations."""
        return replace(self, at=at, setting=setting)

    def mixed(self, which: Ints, weights: Floats) -> Duals:
        """Means of these multipliers and of their actions, with `weights` (n, k) that sum to 1."""
        heaviest = which[np.arange(len(which)), weights.argmax(1)]

        def mean(values: Floats) -> Floats:
            """Exact where they all agree, as a common price or an action on a grid must be."""
            base = values[heaviest]
            return base + np.einsum("nk,nkd->nd", weights, values[which] - base[:, None])

        n, dims = len(which), self.at.shape[1]
        deviations = self.deviations[which].reshape(n, -1, dims)
        nu = (weights[..., None] * self.nu[which]).reshape(n, -1)
        mu = np.einsum("nk,nkd->nd", weights, self.mu[which])
        return Duals(mean(self.at), self.setting[heaviest], mean(self.prices), deviations, nu, mu)
