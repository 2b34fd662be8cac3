"""Turn the values that a search found for some Lagrangians into true upper bounds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.family import Lagrangian, Response
from mhsolve.watch import Watch

AFTER_STOP = 0.3  # seconds for the cells' bounds, once time is up


@dataclass
class Proof:
    accuracy: float  # by which a block's bound may exceed its maximum
    watch: Watch = field(default_factory=Watch)
    proved: bool = True  # false if a caller has rested a bound on the points that it tried

    @staticmethod
    def is_needed(lagrangian: Lagrangian) -> bool:
        """Whether the search of some cell may have fallen short. On a grid, none can."""
        pairs = zip(lagrangian.parts, lagrangian.weights)
        return not all(part.cells.is_exact(weights.shape[2]) for part, weights in pairs)

    def excess(self, lagrangian: Lagrangian, found: Response, room: Floats) -> Floats:
        """The most by which each block's maximum can exceed the value found.

        A block may rise by its `room` and not matter, so its cells are bounded more loosely.
        """
        excess = np.zeros(len(room))
        cells = sum(weights.shape[1] for weights in lagrangian.weights)
        accuracy = (self.accuracy + np.fmax(room, 0) / 2)[:, None] / cells
        for i, part in enumerate(lagrangian.parts):
            weights, variants = lagrangian.weights[i], lagrangian.variants[i]
            if not part.cells.is_exact(weights.shape[2]):
                bounds = part.bound(weights, variants, accuracy, self.watch, found.choices[i])
                excess += (bounds.upper - (weights * found.curves[i]).sum(2)).sum(1)
        return excess
