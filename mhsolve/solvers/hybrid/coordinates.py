"""The variables in which SQP sees the choices of one part.

Where the agent's curve can be inverted they are utilities, in which every incentive row is linear
and no slope is infinite. Each is scaled so that the curvature is about 1.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.part import Part
from mhsolve.program.space import Box

_EDGE = 1e-10  # of the choices' size: SQP stays this far from an end, where a slope may be infinite
_CLEAR = 1e-4  # likewise, where a curvature is measured


class Coordinates:
    def __init__(
        self,
        part: Part,
        variants: Ints,
        x: Floats,
        chance: Floats,
        box: Box | None = None,
        bends: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """The choices x stay within `box`, which by default is all that their cells allow.

        `bends` gives the Lagrangian's second derivative in each choice, if that is known.
        """
        space = self.space = part.space
        box = self.box = box or part.cells.box(variants)
        self.x, self.variants, self.axes = x, variants[:, -1:], np.flatnonzero(space.free)
        self.payoff = part.payoffs[-1] if part.strictly_concave else None
        spread = 1 / np.sqrt(np.maximum(chance, 1e-6))[:, None]
        if self.payoff is None:
            usual = 8 * (chance @ abs(x)) / (chance.sum() or 1)
            size = np.where(usual > 1e-8 * space.width, np.minimum(usual, space.width), space.width)
            self.scale = spread * size[self.axes] / 4
            if bends is not None:
                room = np.minimum(_CLEAR * size, (box.high - box.low) / 2)
                bend = abs(bends(np.clip(x, box.low + room, box.high - room)))[:, self.axes]
                self.scale = np.fmin(np.fmax(bend**-0.5, 1e-3 * self.scale), 10 * self.scale)
            edge = np.minimum(_EDGE * size, (box.high - box.low) / 2)
            limits = box.low + edge, box.high - edge
            inner = np.where(space.free, np.clip(x, *limits), x)
            # An atom on an end where a curve plunges is there for the plunge, and stays.
            drop = abs(part.curves(variants, inner) - part.curves(variants, x)).max(
                1, keepdims=True
            )
            held = (drop > 1e-4 * max(payoff.unit for payoff in part.payoffs)) & (inner != x)
            points = [v[:, self.axes] for v in (x, *(np.where(held, x, end) for end in limits))]
        else:
            self.scale = spread * self.payoff.concave_trend * (self.payoff.unit or 1.0)
            ends = [self.payoff.evaluate(self.variants, end + 0 * x) for end in box]
            points = [self.payoff.evaluate(self.variants, x), *ends]
        self.start, self.low, self.high = ((point / self.scale).ravel() for point in points)

    def choices(self, z: Floats) -> Floats:
        value, x = z.reshape(self.scale.shape) * self.scale, self.x.copy()
        if self.payoff is None:
            x[:, self.axes] = value
            return np.minimum(np.maximum(x, self.box.low), self.box.high)
        payoff, axis, grid = self.payoff, self.axes[0], self.space.axes[self.axes[0]]
        for variant in np.unique(self.variants):
            atoms, trend = self.variants[:, 0] == variant, payoff.concave_trend
            x[atoms, axis] = np.interp(trend * value[atoms, 0], trend * payoff.table[variant], grid)
        for _ in range(4):
            step = (value - payoff.evaluate(self.variants, x)) * self.slopes(x) / self.scale
            now, step = x[:, axis], np.where(np.isfinite(step), step, 0)[:, 0]
            x[:, axis] = np.clip(now + step, (now + 3 * grid[0]) / 4, (now + 3 * grid[-1]) / 4)
        return np.minimum(np.maximum(x, self.box.low), self.box.high)

    def slopes(self, x: Floats) -> Floats:
        """How the free coordinates of these choices move with z."""
        if self.payoff is None:
            return self.scale
        return (
            self.scale
            / self.payoff.evaluate(self.variants, self.space.inside(x), 1)[..., self.axes[0]]
        )

    def snapped(self, z: Floats) -> Floats:
        """The choices, with those that SQP left at its bounds put exactly on the ends."""
        x, near, movable = self.choices(z), 1e-12 * (1 + abs(z)), self.low < self.high
        for reached, end in (
            (z <= self.low + near, self.box.low),
            (z >= self.high - near, self.box.high),
        ):
            reached = (reached & movable).reshape(self.scale.shape)
            x[:, self.axes] = np.where(reached, end[..., self.axes], x[:, self.axes])
        return x
