"""The coordinates in which the smooth problem is solved.

Economists solve tax problems in utilities, log c and y⁵ rather than c and y, because truth-telling
is then linear. So where the agent's utility is a power or a logarithm of a variable's distance from
some origin, that power is the coordinate. Elsewhere it is the variable, divided by its size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.formula.calculus import derivative
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Basket, Screening

_SAME = 1e-6  # powers and origins that agree this well are the same
_STEEPEST = 30  # power
_FAR = 1e30  # stands for an infinite coordinate, such as log 0


class Coordinates(NamedTuple):
    """For each variable, x = origin + size × r. The coordinate is r^power / power, or log r."""

    origin: Floats
    size: Floats  # negative if x lies below the origin
    power: Floats

    def of(self, x: Floats) -> Floats:
        r = (x - self.origin) / self.size
        r = np.where(self.power == 1, r, abs(r))
        return np.clip(
            np.where(self.power == 0, np.log(r), r**self.power / self.power), -_FAR, _FAR
        )

    def _ratio(self, t: Floats) -> Floats:
        return np.where(self.power == 0, np.exp(t), (self.power * t) ** (1 / self.power))

    def x(self, t: Floats) -> Floats:
        return self.origin + self.size * self._ratio(t)

    def slopes(self, t: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of x."""
        r, bent = self._ratio(t), 1 - self.power
        first = self.size * r**bent
        return first, np.where(bent == 0, 0, bent * first / r**self.power)


def natural(program: Screening, basket: Basket, menu: Menu, sizes: Floats) -> Coordinates:
    """For each atom and variable of a basket, (atoms, variables)."""
    space = basket.space
    origin, size, power = np.zeros(sizes.shape), sizes.copy(), np.ones(sizes.shape)
    utility = program.index if program.hidden else program.totals[0].account
    if utility not in basket.pieces:
        return Coordinates(origin, size, power)
    for i in np.flatnonzero(space.free):
        slope = derivative(basket.pieces[utility], space.names[i])
        now, low, high = menu.x[:, i], space.low[i], space.high[i]
        step = sizes[:, i] / 10 * np.where(now + sizes[:, i] / 3 < high, 1, -1)
        x = np.stack([menu.x] * 3)
        x[..., i] += np.arange(1, 4)[:, None] * step
        # For a power, slope / bend = (x − origin) / (power − 1), which is a straight line.
        first, second = (
            program.values(expr, menu.holder, x, space.names)
            for expr in (slope, derivative(slope, space.names[i]))
        )
        line = first / second
        rises = np.diff(line, axis=0) / step
        found, centre = (1 + 1 / rises[0]).round(8), x[0, :, i] - line[0] / rises[0]
        for end in (low, high):
            centre = np.where(abs(centre - end) <= _SAME * sizes[:, i], end, centre)
        is_power = (abs(rises[1] / rises[0] - 1) <= _SAME) & (abs(found) <= _STEEPEST)
        use = is_power & ((centre <= low) | (centre >= high))
        away = np.maximum(abs(now - centre), sizes[:, i] / 10) * np.where(centre <= low, 1, -1)
        origin[use, i], size[use, i], power[use, i] = centre[use], away[use], found[use]
    return Coordinates(origin, size, power)
