"""Multipliers for every recommendation, interpolated from those at a few nodes.

Each setting, with each value of the actions that are on grids, is a sheet. A sheet's nodes cut it
into simplices, which are intervals if it has one range. A point of a simplex is named by its
weights on the vertices, and has the same weights on their multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.effort.actions import Actions
from mhsolve.program.effort.duals import Duals

_TRACE = 1e-200  # a weight that counts only where no other vertex has anything to give
_ABRUPT = 100


@dataclass(frozen=True, eq=False)
class Mesh:
    duals: Duals
    # At the same nodes: multipliers with no weight on the objective, which are meant to prove that
    # the action cannot be recommended. They are all 0 where it can be.
    rays: Duals

    @cached_property
    def has_ray(self) -> Flags:
        rays = self.rays
        return abs(rays.prices).sum(1) + rays.size > 0

    def simplices(self, actions: Actions) -> Ints:
        """(simplices, vertices)."""
        at, free = self.duals.at, actions.free
        if not len(free):
            return np.arange(len(at))[:, None]
        sheet = np.column_stack([self.duals.setting, np.delete(at, free, axis=1)])
        order = np.lexsort((*at[:, free].T, *sheet.T))
        same = (sheet[order[1:]] == sheet[order[:-1]]).all(1)
        if len(free) == 1:
            return np.column_stack([order[:-1], order[1:]])[same]
        from scipy.spatial import Delaunay

        shares = ((at - actions.low) / actions.width)[:, free]
        sheets = np.split(order, np.flatnonzero(~same) + 1)
        return np.vstack([nodes[Delaunay(shares[nodes]).simplices] for nodes in sheets])

    def duals_at(self, vertices: Ints, weights: Floats) -> Duals:
        """Beside a node with a ray, only the other nodes' multipliers are worth having."""
        return self._from(self.duals, ~self.has_ray[vertices], vertices, weights)

    def is_abrupt(self, vertices: Ints) -> Flags:
        """Whether the multipliers differ so much that those between may serve no action well.

        So it is beside an end of a range, where the agent needs no incentive to go no further.
        """
        sizes, has_ray = self.duals.size[vertices], self.has_ray[vertices]
        return np.where(has_ray, 0, sizes).max(1) > _ABRUPT * np.where(has_ray, np.inf, sizes).min(
            1
        )

    def least_at(self, vertices: Ints, weights: Floats) -> Duals:
        """The multipliers of the vertex that has the smallest, for use throughout the simplex."""
        sizes = np.where(self.has_ray[vertices], np.inf, self.duals.size[vertices])
        least = np.arange(vertices.shape[1]) == sizes.argmin(1)[:, None]
        return self._from(self.duals, least, vertices, weights)

    def rays_at(self, vertices: Ints, weights: Floats) -> Duals:
        return self._from(self.rays, self.has_ray[vertices], vertices, weights)

    def _from(self, source: Duals, useful: Flags, vertices: Ints, weights: Floats) -> Duals:
        mixed = source.mixed(vertices, weights)
        useful |= ~useful.any(1, keepdims=True)
        if useful.all():
            return mixed
        shares = np.maximum(weights, _TRACE) * useful
        own = source.mixed(vertices, shares / shares.sum(1, keepdims=True))
        return own.placed(mixed.at, mixed.setting)
