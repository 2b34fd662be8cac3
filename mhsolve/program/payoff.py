"""A utility or a resource use, held as factors: scale × curve(choice) + shift."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats, Ints
from mhsolve.errors import refusal
from mhsolve.formula.calculus import ONE, ZERO, breaks, derivative, enclose, times
from mhsolve.formula.expression import Expr, as_expr
from mhsolve.formula.separation import Separated, separate
from mhsolve.program.space import Space

_UNIT_SHAPE = (1, 1, 1, 1)


def middle(values: Floats) -> float:
    """The lower median, which unlike np.median costs microseconds."""
    sample = np.sort(values.ravel()[:: 1 + values.size // 500])
    return float(sample[(len(sample) - 1) // 2])


class Payoff:
    """A formula of the choice and of a context.

    Context arrays broadcast over (actions, settings, outputs, accounts). The last dimension is 1
    unless one formula feeds several accounts, as utility does for the types of a screening problem.
    The curve has one variant for each distinct context that it depends on, so often just one.
    """

    def __init__(
        self, formula: Expr, context: Mapping[str, Floats], space: Space, place: str
    ) -> None:
        self.formula, self.space, self.place = formula, space, place
        self.context = {name: values for name, values in context.items() if name in formula.names}
        self._factor(separate(formula, space.names))
        if not self._is_finite():
            self._factor(Separated(ONE, formula, ZERO))
            self._is_finite()

    def _factor(self, pieces: Separated) -> None:
        scale = pieces.scale(self.context) + np.zeros(_UNIT_SHAPE)
        usable = scale[np.isfinite(scale) & (scale != 0)]
        typical = middle(usable) if usable.size else 1.0
        self.scale = scale / typical  # so the curve has the sign and size of the payoff
        self.shift = pieces.shift(self.context) + np.zeros(_UNIT_SHAPE)
        self.curve = times(as_expr(typical), pieces.curve)

        names = [name for name in self.context if name in self.curve.names]
        self.variant: Ints = np.zeros(_UNIT_SHAPE, int)
        self.arguments: dict[str, Floats] = {}
        if names:
            columns = np.stack(np.broadcast_arrays(*(self.context[n] for n in names)), axis=-1)
            distinct, variant = np.unique(
                columns.reshape(-1, len(names)), axis=0, return_inverse=True
            )
            self.variant, self.arguments = (
                variant.reshape(columns.shape[:-1]),
                dict(zip(names, distinct.T)),
            )
        self.table = self._tabulate(int(self.variant.max()) + 1)  # (variants, points of the space)

    def on(self, space: Space) -> Payoff:
        """The same factors, over another space of the same variables."""
        twin = Payoff.__new__(Payoff)
        # What the class itself names is cached, and is worked out again.
        vars(twin).update({n: x for n, x in vars(self).items() if not hasattr(Payoff, n)})
        twin.space = space
        twin.table = twin._tabulate(len(self.table))
        return twin

    def _tabulate(self, variants: int) -> Floats:
        if variants * self.space.size > limits.TABLE_ENTRIES:
            raise refusal(
                self.place,
                f"tabulating it takes {variants:,} × {self.space.size:,} numbers, past the limit "
                f"of {limits.TABLE_ENTRIES:,}. Use coarser grids, or a continuous range.",
            )
        upright = (-1,) + (1,) * len(self.space.axes)
        values = {name: column.reshape(upright) for name, column in self.arguments.items()}
        table = self.curve(values | self.space.mesh())
        return np.broadcast_to(table, (variants, *self.space.shape)).reshape(variants, -1)

    def _is_finite(self) -> bool:
        """Whether the factors are. Where the formula itself is to blame, refuse it."""
        sound = np.isfinite(self.table)
        spoilt = ~(
            np.isfinite(self.scale) & np.isfinite(self.shift) & np.all(sound, 1)[self.variant]
        )
        if not spoilt.any():
            return True
        where = np.unravel_index(spoilt.argmax(), spoilt.shape)
        x = self.space.points(sound[_pick(self.variant, where)].argmin())
        point = {name: _pick(values, where) for name, values in self.context.items()}
        point = {n: v for n, v in zip(self.space.names, x) if n in self.formula.names} | point
        value = self.formula(point)
        if np.isfinite(value):
            return False
        at = ", ".join(f"{name} = {number:.10g}" for name, number in point.items())
        raise refusal(
            self.place,
            f"it is {'undefined' if np.isnan(value) else 'infinite'} at {at or 'every point'}. "
            "Keep the grids clear of that point (a minimum of 1e-8 instead of 0, say), or give "
            "it a value with where(test, yes, no).",
        )

    def exact(self, action: Any, setting: int, output: Ints, x: Floats) -> Floats:
        """The formula as written, (..., accounts). The audit uses this, and not the factors."""
        values = {
            name: _pick(array, (action, setting, output)) for name, array in self.context.items()
        }
        return self.formula(values | {n: x[:, i, None] for i, n in enumerate(self.space.names)})

    def evaluate(self, variants: Ints, x: Floats, order: int = 0) -> Any:
        """Curves `variants` (..., t) at x (..., d); derivatives add one or two trailing d's."""
        values = {name: column[variants] for name, column in self.arguments.items()}
        for i, name in enumerate(self.space.names):
            values[name] = x[..., i, None]
        if order == 0:
            return self.curve(values)
        shape = np.broadcast_shapes(variants.shape, (*x.shape[:-1], 1))
        result = np.zeros(shape + x.shape[-1:] * order)
        index: Any
        for index, expr in (self.slopes if order == 1 else self.bends).items():
            result[..., *index] = result[..., *index[::-1]] = expr(values)
        return result

    @cached_property
    def slopes(self) -> dict[tuple[int, ...], Expr]:
        free = np.flatnonzero(self.space.free).tolist()
        return {(i,): derivative(self.curve, self.space.names[i]) for i in free}

    @cached_property
    def bends(self) -> dict[tuple[int, ...], Expr]:
        return {
            (i, j): derivative(slope, self.space.names[j])
            for (i,), slope in self.slopes.items()
            for (j,) in self.slopes
            if j <= i
        }

    @cached_property
    def smooth(self) -> bool:
        return not breaks(self.curve, self.space.free_names)

    @cached_property
    def concave_trend(self) -> int:
        """+1 or −1 if every curve is provably concave and rises or falls; otherwise 0."""
        if self.space.size != max(self.space.shape) or len(self.slopes) != 1 or not self.smooth:
            return 0
        (slope,), (bend,) = self.slopes.values(), self.bends.values()
        cuts = np.linspace(self.space.low, self.space.high, 17).T[:, :, None]
        boxes = {name: (cut[:-1], cut[1:]) for name, cut in zip(self.space.names, cuts)}
        boxes |= {name: (column, column) for name, column in self.arguments.items()}
        if not np.all(enclose(bend, boxes)[1] <= 0):
            return 0
        low, high = enclose(slope, boxes)
        return int(np.all(low >= 0)) - int(np.all(high <= 0))

    @cached_property
    def unit(self) -> float:
        """How much the curve varies near its top. The bottom can be 1e15 times as far away."""
        values = np.sort(self.table[len(self.table) // 2, self.space.sample])
        drops = values[-1] - values[values < values[-1]]
        return float(min(8 * drops[len(drops) * 7 // 8], drops[0])) if len(drops) else 0.0

    @cached_property
    def extent(self) -> float:
        return float(abs(self.table).max())

    @cached_property
    def resolution(self) -> float:
        """The smallest size that the curve is seen to take, short of zero."""
        sizes = abs(np.append(self.table[:, self.space.sample], self.table[:, :4]))
        return float(sizes[sizes > 0].min(initial=self.unit))


def _pick(array: Any, index: tuple[Any, ...]) -> Any:
    """Index an array along its leading dimensions as if those of length 1 were broadcast."""
    return array[tuple(i if n > 1 else 0 for i, n in zip(index, array.shape))]
