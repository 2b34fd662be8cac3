"""What a violation is judged against: how much a contract can move a payoff, never its level."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.payoff import Payoff
from mhsolve.tolerances import CONSTANT_WEIGHT, MOST_STAKE, ROUNDING_WEIGHT


def stake(spread: Any, size: Any) -> Any:
    """The most that can be at stake in a payoff of this size, which varies by `spread`."""
    return MOST_STAKE * spread + ROUNDING_WEIGHT * size


def scale(variation: Any, spread: Any, size: Any) -> Any:
    """The size of a payoff's terms, unless that is mostly a level. A spread of NaN is unknown."""
    return np.fmin(variation + CONSTANT_WEIGHT * size, stake(spread, size))


def blur(spread: float, size: float) -> float:
    """The rounding in a number of this size, as a share of the spread that is at stake."""
    return float(2.0**-53 * size / spread) if spread > 0 else 0.0


def with_movement(payoff: Payoff, a: int, k: int, q: Ints, x: Floats) -> tuple[Floats, Floats]:
    """The net payoff at these atoms (atoms, accounts), and how far a change of choice moves it.

    The change is toward the bottom of each range, or from there toward its top. It goes another
    share of the way on each axis, and no round one, lest the effects cancel.
    """
    space, count = payoff.space, len(q)
    shares = 0.618 ** np.arange(1, x.shape[1] + 1)
    other = x + shares * (np.where(x > space.low, space.low, space.high) - x)
    values = payoff.net(a, k, np.concatenate([q, q]), np.concatenate([x, other]))
    values = values + np.zeros((2 * count, 1))
    return values[:count], abs(values[count:] - values[:count])
