"""Branch and bound along one range, on a function whose bend can be bounded."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.watch import Watch

_NARROWEST = 1e-15  # of an interval, against where it lies
_ROUGH = 1e-5  # of the span: an interval this narrow that has no bound at all will get none
_MOST_PIECES = 8  # that one interval is cut into at a time
_MOST_ROUNDS = 40
_AT_ONCE = 15_000  # intervals × outputs: larger arrays leave the cache, and are slower to allocate


class Intervals(NamedTuple):
    low: Floats  # (n,)
    high: Floats
    owner: Ints  # the first interval that each was cut from


class Found(NamedTuple):
    upper: Floats  # (first intervals,): a bound on each, which is ∞ where none was reached
    height: float  # the greatest value met
    at: float
    owner: int


def arch(left: Floats, control: Floats, right: Floats) -> Floats:
    """The maximum over t in [0, 1] of (1 − t)² left + 2t(1 − t) control + t² right."""
    ends = np.maximum(left, right)
    top = control - 1 / (1 / (control - left) + 1 / (control - right))
    return np.where(control <= ends, ends, np.where(np.isnan(top), np.inf, top))


def maximise(
    bounds: Callable[[Intervals], tuple[Floats, Floats]],
    first: Intervals,
    count: int,
    level: float,
    accuracy: float,
    most: int,
    outputs: int,
    watch: Watch,
) -> Found:
    """Cut intervals until none can rise more than `accuracy` above the level or the best value.

    `bounds` gives the values at the ends (2, n), and a bound on each. It stops after `most`.
    """
    upper, live, best = np.full(count, -np.inf), first, (-np.inf, 0.0, 0)
    at_once = max(_AT_ONCE // outputs, 16)
    span = first.high.max() - first.low.min()
    for _ in range(_MOST_ROUNDS):
        watch.work["interval"] += len(live.low)
        starts = range(0, len(live.low), at_once)
        parts = [bounds(Intervals._make(x[i : i + at_once] for x in live)) for i in starts]
        (ends, bound), most = map(np.hstack, zip(*parts)), most - len(live.low)
        end, i = np.unravel_index(np.where(np.isnan(ends), -np.inf, ends).argmax(), ends.shape)
        best = max(best, (float(ends[end, i]), float(live[end][i]), int(live.owner[i])))
        target = max(level, best[0]) + accuracy
        is_open = ~(bound <= target)
        np.maximum.at(upper, live.owner[~is_open], bound[~is_open])
        # The excess falls with the square of the width.
        excess = (bound - ends.max(0)) / np.maximum(target - ends.max(0), accuracy)
        pieces = np.nan_to_num(1.5 * np.sqrt(excess), nan=_MOST_PIECES).clip(2, _MOST_PIECES)
        width = live.high - live.low
        stuck = is_open & (width <= _NARROWEST * np.maximum(abs(live.low), abs(live.high)))
        stuck |= ~(bound < np.inf) & (width < _ROUGH * span)
        upper[live.owner[stuck]] = np.inf
        is_open &= ~stuck
        live = cut(Intervals._make(x[is_open] for x in live), np.ceil(pieces[is_open]).astype(int))
        if not len(live.low) or len(live.low) > most or watch.expired():
            break
    upper[live.owner] = np.inf
    return Found(upper, *best)


def cut(intervals: Intervals, pieces: Ints) -> Intervals:
    low, high, owner = (x.repeat(pieces) for x in intervals)
    count = pieces.repeat(pieces)
    place = np.arange(len(count)) - (pieces.cumsum() - pieces).repeat(pieces)
    start, end = (low + (high - low) * (k / count) for k in (place, place + 1))
    return Intervals(start, np.where(place + 1 == count, high, end), owner)


def toward(point: float, low: float, high: float, nearest: float, ratio: float) -> Floats:
    """Points between low and high whose distances from this one grow by a ratio."""
    steps = nearest * ratio ** np.arange(max(np.log((high - low) / nearest) / np.log(ratio), 0))
    points = np.concatenate([point - steps, [point], point + steps])
    return points[(points > low) & (points < high)]


def distinct_ends(live: Intervals) -> tuple[Ints, Floats, Ints]:
    """The owners and places of the intervals' ends, and which of those each has (2, n)."""
    is_new = np.append((live.high[:-1] != live.low[1:]) | (np.diff(live.owner) != 0), True)
    each = np.arange(len(is_new))
    index = np.stack([each, np.where(is_new, len(each) + is_new.cumsum() - 1, each + 1)])
    return np.append(live.owner, live.owner[is_new]), np.append(live.low, live.high[is_new]), index
