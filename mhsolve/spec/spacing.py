"""Evenly spaced points that are the doubles nearest their exact decimal values.

`np.linspace` would make 0.05 + 38 × 0.025 a hair more than 1, and a test such as `a <= 1` would
then fail at a point that the user sees as 1. Here each point is one division of exact integers.
"""

from __future__ import annotations

import math

import numpy as np

from mhsolve.arrays import Floats


def _over_one_denominator(*numbers: float) -> tuple[list[int], int]:
    """The numbers, as they print, as integers over a common power of ten."""
    parts = []
    for number in numbers:
        mantissa, _, exponent = repr(number).partition("e")
        whole, _, decimals = mantissa.partition(".")
        parts.append((int(whole + decimals), len(decimals) - int(exponent or 0)))
    places = max(0, *(own for _, own in parts))
    return [digits * 10 ** (places - own) for digits, own in parts], 10**places


def _progression(first: int, step: int, denominator: int, count: int) -> Floats:
    """(first + i × step) / denominator for i below count, correctly rounded."""
    common = math.gcd(first, step, denominator)
    first, step, denominator = first // common, step // common, denominator // common
    end = first + count * step
    if max(abs(first), abs(end), denominator) <= 2**53:
        return (first + step * np.arange(count, dtype=np.int64)) / denominator
    return np.fromiter((top / denominator for top in range(first, end, step)), float, count)


def by_count(low: float, high: float, count: int) -> Floats:
    """`count` ≥ 2 points from `low` to `high` > `low`."""
    (first, last), denominator = _over_one_denominator(low, high)
    return _progression(first * (count - 1), last - first, denominator * (count - 1), count)


def by_step(low: float, step: float, count: int) -> Floats:
    (first, stride), denominator = _over_one_denominator(low, step)
    return _progression(first, stride, denominator, count)


def whole_steps(low: float, high: float, step: float) -> tuple[int, bool]:
    """How many steps fit in the range, and whether they fill it, rounding apart (step = 1/3)."""
    (first, last, stride), _ = _over_one_denominator(low, high, step)
    nearest = (2 * (last - first) + stride) // (2 * stride)
    miss = abs(last - first - nearest * stride)
    if miss * 10**14 <= abs(first) + abs(last) and miss * 10**6 <= stride and nearest:
        return nearest, True
    return (last - first) // stride, False
