"""What a violation is judged against: how much a contract can move a payoff, never its level."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.payoff import Payoff
from mhsolve.program.space import Space
from mhsolve.tolerances import CONSTANT_WEIGHT, MOST_STAKE, ROUNDING_WEIGHT

_SHARES = 0.618 ** np.arange(1, 65)  # NumPy has no more axes than that


def stake(spread: Any, size: Any) -> Any:
    """The most that can be at stake in a payoff of this size, which varies by `spread`."""
    return MOST_STAKE * spread + ROUNDING_WEIGHT * size


def scale(variation: Any, spread: Any, size: Any) -> Any:
    """The size of a payoff's terms, unless that is mostly a level. A spread of NaN is unknown."""
    return np.fmin(variation + CONSTANT_WEIGHT * size, stake(spread, size))


def blur(spread: float, size: float) -> float:
    """The rounding in a number of this size, as a share of the spread that is at stake."""
    return float(2.0**-53 * size / spread) if spread > 0 else 0.0


def with_neighbours(space: Space, q: Ints, x: Floats) -> tuple[Ints, Floats]:
    """The atoms, and then each again with its choice changed.

    The change is toward the bottom of each range, or from there toward its top. It goes another
    share of the way on each axis, and no round one, lest the effects cancel.
    """
    other = x + _SHARES[: x.shape[1]] * (np.where(x > space.low, space.low, space.high) - x)
    return np.concatenate([q, q]), np.concatenate([x, other])


def with_movement(payoff: Payoff, a: int, k: int, q: Ints, x: Floats) -> tuple[Floats, Floats]:
    """The net payoff at these atoms (atoms, 1), and how far a change of choice moves it."""
    return at_neighbours(payoff, a, k, *with_neighbours(payoff.space, q, x))


def at_neighbours(payoff: Payoff, a: int, k: int, q: Ints, x: Floats) -> tuple[Floats, Floats]:
    """The same, from the atoms of `with_neighbours`, which a part's payoffs can share."""
    values = payoff.net(a, k, q, x)
    if np.shape(values) != (len(q), 1):
        values = values + np.zeros((len(q), 1))
    own, other = values[: len(q) // 2], values[len(q) // 2 :]
    return own, abs(other - own)
