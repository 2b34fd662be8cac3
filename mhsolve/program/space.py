"""The set that a cell chooses from: a product of grids and ranges."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.tolerances import INSIDE_RANGE

# By the number of ranges: evenly spaced points, and geometric ones toward the low and high ends.
_SCAN_POINTS = {1: (257, 128, 24), 2: (65, 14, 14), 3: (17, 10, 3)}
_SCAN_POINTS_OTHERWISE = (7, 2, 0)
_SAMPLE = 33


class Box(NamedTuple):
    """The limits of some cells' choices: (cells, d), or (d,) if they are the same for all."""

    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Space:
    """On a continuous axis the points span the range, and are where a scan looks."""

    names: tuple[str, ...]
    axes: tuple[Floats, ...]  # ascending
    continuous: tuple[bool, ...]
    given: tuple[Floats, ...]  # the axes as the user gave them

    @classmethod
    def of(cls, names: Iterable[str], axes: Iterable[Floats], continuous: Iterable[bool]) -> Space:
        """The space, with each continuous axis filled in finely enough to scan."""
        axes, flags = tuple(axes), tuple(continuous)
        counts = _SCAN_POINTS.get(sum(flags), _SCAN_POINTS_OTHERWISE)
        filled = [_scan_axis(axis, *counts) if free else axis for axis, free in zip(axes, flags)]
        return cls(tuple(names), tuple(filled), flags, axes)

    def gridded(self, most: int, refinements: int) -> Space:
        """A grid for each range: the user's, thinned to `most` points, then halved repeatedly."""
        axes = []
        for axis, free in zip(self.given, self.continuous):
            if free:
                steps = np.linspace(0, len(axis) - 1, min(len(axis), most)).round()
                count = (len(steps) - 1) * 2**refinements + 1
                position = np.linspace(0, len(steps) - 1, count)
                axis = np.interp(position, np.arange(len(steps)), axis[steps.astype(int)])
            axes.append(axis)
        return Space.of(self.names, axes, [False] * len(axes))

    def including(self, points: Floats, along: Flags) -> Space:
        """The same space, with the coordinates of these points (n, d) on the axes marked."""
        axes = [
            np.union1d(axis, points[:, i]) if along[i] else axis for i, axis in enumerate(self.axes)
        ]
        return replace(self, axes=tuple(axes))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def free(self) -> Flags:
        return np.array(self.continuous)

    @cached_property
    def free_names(self) -> tuple[str, ...]:
        return tuple(name for name, free in zip(self.names, self.continuous) if free)

    @cached_property
    def low(self) -> Floats:
        return np.array([axis[0] for axis in self.axes])

    @cached_property
    def high(self) -> Floats:
        return np.array([axis[-1] for axis in self.axes])

    @cached_property
    def width(self) -> Floats:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def sample(self) -> Ints:
        """A few points spread over the space, to judge the scale of a payoff by."""
        steps = np.arange(_SAMPLE)
        where = []
        for i, (axis, free) in enumerate(zip(self.axes, self.continuous)):
            share = steps * 7**i % _SAMPLE / (_SAMPLE - 1)
            position = share * (len(axis) - 1)
            if free:
                position = np.interp(axis[0] + share * self.width[i], axis, np.arange(len(axis)))
            where.append(position.round().astype(int))
        return np.ravel_multi_index(where, self.shape)

    def points(self, index: Ints) -> Floats:
        """Coordinates (..., d) of the points with these flat indices."""
        if len(self.axes) == 1:
            return self.axes[0][index][..., None]
        where = np.unravel_index(index, self.shape)
        return np.stack([axis[i] for axis, i in zip(self.axes, where)], axis=-1)

    def index(self, x: Floats) -> Ints:
        """The flat index of the first point at or above x on every axis."""
        where = [axis.searchsorted(x[..., i]) for i, axis in enumerate(self.axes)]
        return np.ravel_multi_index(where, self.shape, mode="clip")

    def mesh(self) -> dict[str, Floats]:
        """Each variable along its own dimension, ready to broadcast."""
        return dict(zip(self.names, np.ix_(*self.axes)))

    def neighbours(self, x: Floats, strides: Ints) -> Floats:
        """The points (..., moves, d) that lie `strides` steps from x along each axis in turn."""
        moved = np.repeat(x[..., None, :], len(self.axes) * len(strides), axis=-2)
        for i, axis in enumerate(self.axes):
            position = axis.searchsorted(x[..., i])[..., None] + strides
            moved[..., i * len(strides) : (i + 1) * len(strides), i] = axis.take(
                position, mode="clip"
            )
        return moved

    def inside(self, x: Floats) -> Floats:
        """x, held a hair away from the ends of its ranges, where slopes are often infinite."""
        return np.minimum(np.maximum(x, self._inner[0]), self._inner[1])

    @cached_property
    def _inner(self) -> tuple[Floats, Floats]:
        low = self.low + self.free * np.maximum(
            INSIDE_RANGE * self.width, np.spacing(abs(self.low))
        )
        high = self.high - self.free * np.maximum(
            INSIDE_RANGE * self.width, np.spacing(abs(self.high))
        )
        return low, high

    def contains(self, x: Floats) -> bool:
        for axis, free, values in zip(self.axes, self.continuous, x.T):
            if free:
                held = (values >= axis[0]) & (values <= axis[-1])
            else:
                held = axis.take(axis.searchsorted(values), mode="clip") == values
            if not held.all():
                return False
        return True


def _scan_axis(given: Floats, even: int, near_low: int, near_high: int) -> Floats:
    """Even points, the user's own if they are few, and more toward the ends, where curves bend."""
    low, high = given[0], given[-1]
    step = (high - low) / (even - 1)
    depth = min(24, 3 * near_low)
    points = np.concatenate(
        [
            low + step * np.arange(1, even - 1),
            low + step * np.exp2(np.linspace(-depth, math.log2(even / 16), near_low)),
            high - step * np.exp2(np.linspace(-depth, -1, near_high)),
            given[1:-1] if len(given) <= even else [],
        ]
    )
    points = np.sort(points[(points > low) & (points < high)])
    # Two points that nearly coincide would make a false peak out of rounding.
    room = np.minimum(np.minimum(points - low, high - points), step)
    distinct = np.diff(points, prepend=low) > 1e-3 * room
    return np.concatenate([[low], points[distinct], [high]])
