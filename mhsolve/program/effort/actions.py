"""The set of actions: a product of ranges and grids. A point of it is a row of `dims` numbers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints

# Points along each range, by the number of ranges: where the search for a recommendation starts,
_STARTS = {1: 5, 2: 3, 3: 3}
# and where the search for a deviation looks first.
_SCAN = {1: 513, 2: 65, 3: 21}
_TOWARD_ENDS = 4.0 ** -np.arange(1, 8)  # of a step: more points where curves bend most
BESIDE = 1e-12  # of a range: a point this far from a corner is on one side of it


def product(axes: Sequence[Floats]) -> Floats:
    """(points, len(axes)), the last changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Actions:
    names: tuple[str, ...]
    axes: tuple[Floats, ...]  # a grid's points, or a range's two ends
    continuous: Flags  # (dims,)
    corners: tuple[Floats, ...]  # per variable: where some formula has a kink or a jump
    required: Mapping[str, float]  # the values that a recommendation must have
    kinks: tuple[Floats, ...] = ()  # those of the corners at which the agent's utility may

    @cached_property
    def low(self) -> Floats:
        return np.array([axis.min() for axis in self.axes])

    @cached_property
    def high(self) -> Floats:
        return np.array([axis.max() for axis in self.axes])

    @cached_property
    def width(self) -> Floats:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def ranges(self) -> Ints:
        """The variables that the agent chooses from a range."""
        return np.flatnonzero(self.continuous)

    @cached_property
    def free(self) -> Ints:
        """Those of them that the recommendation may vary."""
        return np.array([i for i in self.ranges if self.names[i] not in self.required], int)

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist()))

    def columns(self, points: Floats, trailing: int = 0) -> dict[str, Floats]:
        """Each variable at points (..., dims), with further dimensions of length 1."""
        return {name: points[(..., i) + (None,) * trailing] for i, name in enumerate(self.names)}

    def beside(self, axis: int) -> float:
        return max(BESIDE * self.width[axis], 8 * np.spacing(abs(self.axes[axis]).max()))

    def _even(self, axis: int, count: int) -> Floats:
        """Even points and the corners, which displace any that are all but the same."""
        even, corners = np.linspace(self.low[axis], self.high[axis], count), self.corners[axis]
        if not len(corners):
            return even
        apart = abs(even[:, None] - corners).min(1) > self.beside(axis)
        apart[[0, -1]] = True
        return np.union1d(even[apart], corners)

    def lattice(self, count: int) -> list[Floats]:
        """Axes with `count` points along each range."""
        return [self._even(i, count) if self.continuous[i] else x for i, x in enumerate(self.axes)]

    @cached_property
    def start_axes(self) -> list[Floats]:
        """Of the first recommendations to try."""
        return self.recommendable(self.lattice(_STARTS.get(len(self.free), 2)))

    def recommendable(self, axes: Sequence[Floats]) -> list[Floats]:
        return [
            np.array([self.required[name]]) if name in self.required else axis
            for name, axis in zip(self.names, axes)
        ]

    @cached_property
    def scan_axes(self) -> list[Floats]:
        count = _SCAN.get(len(self.ranges), 7)
        axes = self.lattice(count)
        if len(self.ranges) == 1:
            (i,) = self.ranges
            near = self.width[i] / (count - 1) * _TOWARD_ENDS
            sides = (self.corners[i][:, None] + np.array([-1, 1]) * self.beside(i)).ravel()
            more = np.concatenate([self.low[i] + near, self.high[i] - near, sides])
            axes[i] = np.union1d(axes[i], more.clip(self.low[i], self.high[i]))
        return axes

    def contains(self, points: Floats) -> bool:
        return all(
            ((x >= axis[0]) & (x <= axis[-1]) if continuous else np.isin(x, axis)).all()
            for x, axis, continuous in zip(points.T, self.axes, self.continuous)
        )

    def may_recommend(self, points: Floats) -> bool:
        columns = self.columns(points)
        required = all((columns[name] == value).all() for name, value in self.required.items())
        return required and self.contains(points)

    def on_kink(self, points: Floats, axis: int) -> Flags:
        if not len(self.kinks[axis]):
            return np.zeros(len(points), bool)
        return abs(points[:, axis, None] - self.kinks[axis]).min(1) < self.beside(axis) / 2

    def around(self, point: Floats, distances: Floats) -> Floats:
        """The points at these shares of the ranges from one point, along axes and diagonals."""
        moves = np.zeros((3 ** len(self.ranges), len(self.names)))
        moves[:, self.ranges] = list(itertools.product((0, -1, 1), repeat=len(self.ranges)))
        moved = point + distances[:, None, None] * moves[1:] * self.width
        return moved.reshape(-1, len(point)).clip(self.low, self.high)


def peaks(values: Floats, axes: Sequence[int]) -> tuple[Flags, Floats]:
    """The points of a lattice that no neighbour along these axes beats, and the drop beside each.

    Between its neighbours, a smooth function rises above such a point by less than that drop.
    """
    highest, drop = values > -np.inf, np.zeros(values.shape)
    for axis in axes:
        level, fall = (np.moveaxis(x, axis, 0) for x in (values, drop))
        top = np.moveaxis(highest, axis, 0)
        rise = level[1:] - level[:-1]
        top[1:] &= ~(rise <= 0)
        top[:-1] &= ~(rise > 0)
        fall[1:] = np.fmax(fall[1:], rise)
        fall[:-1] = np.fmax(fall[:-1], -rise)
    return highest, drop * len(axes)
