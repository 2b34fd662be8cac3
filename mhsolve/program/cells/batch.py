"""Many cells at once: what each maximises, and over which choices.

A cell's function is Σ weight × curve, given as `Terms`: for each payoff, the weights and the
curves' variants, both (cells, t).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region
from mhsolve.program.space import Box, Space

Terms = list[tuple[Payoff, Floats, Ints]]


def select(terms: Terms, cells: Ints | Flags) -> Terms:
    return [(payoff, weights[cells], variants[cells]) for payoff, weights, variants in terms]


def heights(terms: Terms, x: Floats) -> Floats:
    """Each cell's function at several points, x being (cells, points, d)."""
    total = np.zeros(x.shape[:2])
    for payoff, weights, variants in terms:
        total += (weights[:, None] * payoff.evaluate(variants[:, None], x)).sum(2)
    return np.where(np.isnan(total), -np.inf, total)


class Cells(NamedTuple):
    terms: Terms
    region: Region | None
    number: Ints  # (cells,): each one's number in the region
    box: Box  # the limits, (cells, d)

    @property
    def space(self) -> Space:
        return self.terms[0][0].space

    def among(self, cells: Ints | Flags) -> Cells:
        box = Box(self.box.low[cells], self.box.high[cells])
        return Cells(select(self.terms, cells), self.region, self.number[cells], box)

    def heights(self, x: Floats) -> Floats:
        """At points (cells, points, d) within the limits. It is −∞ where they are not allowed."""
        level = heights(self.terms, x)
        if self.region is None or not self.region.remaining:
            return level
        return np.where(self.region.admits(self.number[:, None], x), level, -np.inf)

    def size(self, x: Floats) -> Floats:
        """Σ |weight × curve| at x (cells, d), to which rounding is proportional."""
        sizes = sum(abs(w * payoff.evaluate(r, x)).sum(1) for payoff, w, r in self.terms)
        return np.where(np.isfinite(sizes), sizes, 0.0)

    def inside(self, x: Floats) -> Floats:
        """x, held a hair away from the limits of its ranges, where slopes are often infinite."""
        if self.region is not None:
            low, high = self.box
            hair = np.minimum(4 * np.spacing(abs(x)), (high - low) / 2) * self.space.free
            x = np.clip(x, low + hair, high - hair)
        return self.space.inside(x)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The slope (cells, d) and the bend (cells, d, d), a hair inside the ranges."""
        inner = self.inside(x)
        slope = sum(np.einsum("nt,ntd->nd", w, p.evaluate(r, inner, 1)) for p, w, r in self.terms)
        bend = sum(np.einsum("nt,ntde->nde", w, p.evaluate(r, inner, 2)) for p, w, r in self.terms)
        return np.asarray(slope), np.asarray(bend)
