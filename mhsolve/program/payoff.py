"""A utility or a resource use, held as factors: scale × curve(choice) + shift.

A constant that would drown the rest is kept apart, as its `level`. What is `net` leaves it out.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats, Ints, distinct_contexts, pick
from mhsolve.errors import Fault, ProblemError, refusal
from mhsolve.formula.calculus import ONE, ZERO, breaks, derivative, enclose, times
from mhsolve.formula.expression import Expr, as_expr
from mhsolve.formula.separation import Separated, separate
from mhsolve.program import precision
from mhsolve.program.region import Region
from mhsolve.program.space import Space

_UNIT_SHAPE = (1, 1, 1, 1)
_NO_LEVEL = np.zeros(_UNIT_SHAPE)
_FAR_WORSE = 1e9  # times the largest size of a curve: it deters, and an LP can still hold it


class NotFiniteError(ProblemError):
    """A payoff is infinite or undefined at a choice that could be made."""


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
        self,
        formula: Expr,
        context: Mapping[str, Floats],
        space: Space,
        place: str,
        region: Region | None = None,
    ) -> None:
        """It must be finite wherever the region allows a choice."""
        self.formula, self.space, self.place = formula, space, place
        self.context = {name: values for name, values in context.items() if name in formula.names}
        self.floor: float | None = None  # what stands for an undefined value, if one can be met
        self.rest, self.level = formula, _NO_LEVEL  # which add up to the formula
        self.grain = 0.0  # the size whose rounding a continuous choice passes on to it
        self._factor(separate(formula, space.names))
        if not self._is_finite(region):
            self._factor(Separated(ONE, formula, ZERO))
            self._is_finite(region)
        self._fill_undefined()
        if precision.may_hide_level(self):
            self._take_out_level(region)
            precision.check_resolution(self)

    def _take_out_level(self, region: Region | None) -> None:
        from mhsolve.formula.levels import split

        space, context = self.space, self.context
        fixed = [name for name, x in context.items() if x.shape[0] == x.shape[2] == 1]
        points = space.points(space.sample).T.reshape(len(space.names), -1, *_UNIT_SHAPE)
        level, rest, centred = split(self.formula, context | dict(zip(space.names, points)), fixed)
        if rest is self.formula or not np.isfinite(height := level(context)).all():
            return
        as_written = dict(vars(self))
        self.rest, self.level = rest, height + _NO_LEVEL
        if any(node.names & set(space.free_names) for node in centred):
            self.grain = float(abs(self.level).max())
        del self.sorted_sample
        for pieces in (separate(rest, space.names, centred), Separated(ONE, rest, ZERO)):
            self._factor(pieces)
            if self._is_finite(region):
                self._fill_undefined()
                return
        vars(self).update(as_written)

    @cached_property
    def may_underflow(self) -> bool:
        return precision.may_underflow(self)

    def _factor(self, pieces: Separated) -> None:
        if pieces.scale.op == "constant" and 0 < abs(pieces.scale.value) < np.inf:
            typical, self.scale = pieces.scale.value, np.ones(_UNIT_SHAPE)
        else:
            scale = pieces.scale(self.context) + np.zeros(_UNIT_SHAPE)
            usable = scale[np.isfinite(scale) & (scale != 0)]
            typical = middle(usable) if usable.size else 1.0
            self.scale = scale / typical  # so the curve has the sign and size of the payoff
        self.net_shift = pieces.shift(self.context) + np.zeros(_UNIT_SHAPE)
        self.shift = self.net_shift + self.level if self.has_level else self.net_shift
        self.curve = times(as_expr(typical), pieces.curve)
        self._pieces, self._typical = pieces, typical

        shaping = {name: x for name, x in self.context.items() if name in self.curve.names}
        self.variant, self.arguments = distinct_contexts(shaping)
        self.table = self._tabulate(int(self.variant.max()) + 1)  # (variants, points of the space)

    @cached_property
    def factors(self) -> Separated:
        """The formulas of `scale`, `curve` and `net_shift`."""
        scale, _, shift = self._pieces
        return Separated(times(as_expr(1 / self._typical), scale), self.curve, shift)

    def on(self, space: Space) -> Payoff:
        """The same factors, over another space of the same variables."""
        twin = Payoff.__new__(Payoff)
        # What the class itself names is cached, and is worked out again.
        vars(twin).update({n: x for n, x in vars(self).items() if not hasattr(Payoff, n)})
        twin.space = space
        twin.table = twin._tabulate(len(self.table))
        twin._fill_undefined()
        return twin

    def under(self, context: Mapping[str, Floats]) -> Payoff | None:
        """The same curve, for new values of names that it lacks. None if a factor is not finite."""
        twin = Payoff.__new__(Payoff)
        vars(twin).update(vars(self))
        twin.context = {name: context.get(name, values) for name, values in self.context.items()}
        twin.scale = self.factors.scale(twin.context) + np.zeros(_UNIT_SHAPE)
        twin.net_shift = self.factors.shift(twin.context) + np.zeros(_UNIT_SHAPE)
        twin.shift = twin.net_shift + self.level if self.has_level else twin.net_shift
        return twin if np.isfinite(twin.scale).all() and np.isfinite(twin.shift).all() else None

    def split(self, number: Ints) -> tuple[Payoff, Ints]:
        """A twin whose variants also tell cells of different numbers apart; and their numbers."""
        twin, count = self.on(self.space), int(number.max()) + 1
        pairs, variant = np.unique(self.variant * count + number, return_inverse=True)
        original, numbers = np.divmod(pairs, count)
        twin.variant = variant.reshape(np.broadcast_shapes(self.variant.shape, number.shape))
        twin.arguments = {name: column[original] for name, column in self.arguments.items()}
        twin.table = self.table[original]
        return twin, numbers

    @property
    def has_level(self) -> bool:
        return self.level is not _NO_LEVEL

    @property
    def is_constant(self) -> bool:
        """Whether the choice leaves it unchanged."""
        return self._pieces.curve is ZERO

    def multiple_of(self, other: Payoff) -> Floats | None:
        """The factor on the other's curve that gives this payoff less its shift, if any does."""
        if _form(self._pieces.curve) != _form(other._pieces.curve):
            return None
        return self.scale * (self._typical / other._typical)

    def deter(self) -> None:
        """From now on an undefined value counts as far worse than any other."""
        self.floor = -_FAR_WORSE * (self.extent or 1.0)
        self.table = self._tabulate(len(self.table))
        self._fill_undefined()
        vars(self).pop("sorted_sample", None)

    def _fill_undefined(self) -> None:
        """Put numbers in their place, since even a weight of zero would spread a NaN."""
        sound = np.isfinite(self.table)
        self.undefined = None if sound.all() else ~sound  # like the table
        if self.undefined is not None:
            filler = self.table[sound].min(initial=0) if self.floor is None else self.floor
            self.table = np.where(sound, self.table, filler)

    def _tabulate(self, variants: int) -> Floats:
        if variants * self.space.size > limits.TABLE_ENTRIES:
            raise refusal(
                self.place,
                f"tabulating it takes {variants:,} × {self.space.size:,} numbers, past the limit "
                f"of {limits.TABLE_ENTRIES:,}. Use coarser grids, or a continuous range.",
            )
        upright = (-1,) + (1,) * len(self.space.axes)
        values = {name: column.reshape(upright) for name, column in self.arguments.items()}
        table = np.asarray(self.curve(values | self.space.mesh()))
        if table.size < variants * self.space.size:
            table = np.broadcast_to(table, (variants, *self.space.shape))
        return table.reshape(variants, -1)

    def _is_finite(self, region: Region | None) -> bool:
        """Whether the factors are. Where the formula itself is to blame, refuse it."""
        unsound, factors = (
            ~np.isfinite(self.table),
            np.isfinite(self.scale) & np.isfinite(self.shift),
        )
        if factors.all() and not unsound.any():
            return True
        if region is None:
            allowed, number = np.ones((1, self.space.size), bool), np.zeros(_UNIT_SHAPE, int)
        else:
            allowed, number = region.allowed, region.number
        met = (unsound @ allowed.T.astype(np.float32) > 0)[self.variant, number]
        spoilt = met | (~factors & np.asarray(allowed.any(1))[number])
        if not spoilt.any():
            return bool(factors.all())
        where = np.unravel_index(spoilt.argmax(), spoilt.shape)
        suspects = allowed[pick(number, where)] * (1 + unsound[pick(self.variant, where)])
        x = self.space.points(suspects.argmax())
        point = {name: pick(values, where) for name, values in self.context.items()}
        point = {n: v for n, v in zip(self.space.names, x) if n in self.formula.names} | point
        value = self.formula(point)
        if np.isfinite(value):
            return False
        at = ", ".join(f"{name} = {number:.10g}" for name, number in point.items())
        message = (
            f"it is {'undefined' if np.isnan(value) else 'infinite'} at {at or 'every point'}. "
            "Keep the grids clear of that point (a minimum of 1e-8 instead of 0, say), rule it out "
            "with constraints.always, or give it a value with where(test, yes, no)."
        )
        raise NotFiniteError([Fault(self.place, message)])

    def exact(self, action: Any, setting: int, output: Ints, x: Floats) -> Floats:
        """The formula's value, (..., accounts), level and all."""
        net = self.net(action, setting, output, x)
        return net + pick(self.level, (0, setting, 0)) if self.has_level else net

    def net(self, action: Any, setting: int, output: Ints, x: Floats) -> Floats:
        """The formula less its level, (..., accounts). The audit uses this, and not the factors."""
        return self.rest(self.values_at(action, setting, output, x))

    def values_at(self, action: Any, setting: int, output: Ints, x: Floats) -> dict[str, Any]:
        values = {
            name: pick(array, (action, setting, output)) for name, array in self.context.items()
        }
        return values | {n: x[:, i, None] for i, n in enumerate(self.space.names)}

    def evaluate(self, variants: Ints, x: Floats, order: int = 0) -> Any:
        """Curves `variants` (..., t) at x (..., d); derivatives add one or two trailing d's."""
        values = {name: column[variants] for name, column in self.arguments.items()}
        for i, name in enumerate(self.space.names):
            values[name] = x[..., i, None]
        if order == 0:
            curves = self.curve(values)
            return (
                curves if self.floor is None else np.where(np.isfinite(curves), curves, self.floor)
            )
        shape = np.broadcast_shapes(variants.shape, (*x.shape[:-1], 1))
        result = np.zeros(shape + x.shape[-1:] * order)
        index: Any
        for index, expr in (self.slopes if order == 1 else self.bends).items():
            result[..., *index] = result[..., *index[::-1]] = expr(values)
        return result if self.floor is None else np.where(np.isfinite(result), result, 0.0)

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
    def sorted_sample(self) -> Floats:
        """(variants, a few): each curve at points spread over the space, ascending."""
        return np.sort(self.table[:, self.space.sample])

    @cached_property
    def unit(self) -> float:
        """How much the curve varies near its top. The bottom can be 1e15 times as far away."""
        values = self.sorted_sample[len(self.table) // 2]
        drops = values[-1] - values[values < values[-1]]
        return float(min(8 * drops[len(drops) * 7 // 8], drops[0])) if len(drops) else 0.0

    @cached_property
    def extent(self) -> float:
        return float(abs(self.table).max())

    @cached_property
    def resolution(self) -> float:
        """The smallest size that the curve is seen to take, short of zero."""
        sizes = abs(np.concatenate([self.sorted_sample, self.table[:, :4]], axis=1))
        return float(sizes[sizes > 0].min(initial=self.unit))


def _form(expr: Expr) -> list[tuple[Any, ...]]:
    """Equal for two formulas that are written alike."""
    forms: dict[tuple[Any, ...], int] = {}

    def visit(node: Expr, args: list[int]) -> int:
        value = node.value.tobytes() if node.op == "table" else node.value
        return forms.setdefault((node.op, value, *args), len(forms))

    expr.fold(visit)
    return list(forms)
