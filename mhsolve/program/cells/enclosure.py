"""For many boxes at once: the range of each step of a graph, and its value at an anchor point.

Arrays are (rows, boxes). A step has one row, or one for each further curve that a cell weighs.
Only the points at which a formula is defined count.

A box may *assume* the outcome of a switch: a test, or a floor that takes two values. It then stands
for those of its points that have that outcome.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.calculus import Interval, enclose_operation
from mhsolve.formula.expression import OPERATIONS
from mhsolve.program.cells.batch import Cells
from mhsolve.program.cells.graph import Graph, Step

SMOOTH = ("^", "exp", "expm1", "log", "log1p", "tanh", "erfc", "lgamma")  # of one variable
_DOMAIN = {"log": 0.0, "log1p": -1.0}


class Enclosure:
    def __init__(
        self,
        graph: Graph,
        cells: Cells,
        box: tuple[Floats, Floats],
        anchor: Floats,
        assumed: dict[int, Floats],
    ) -> None:
        """`assumed` holds each switch's outcome (boxes, rows), or NaN where none is assumed."""
        self.graph, self.count = graph, len(anchor)
        self.low: list[Any] = []
        self.high: list[Any] = []
        self.value: list[Any] = []  # at the anchor, or some other finite number
        self.touch: dict[int, tuple[Floats, Interval]] = {}  # tangent's point, argument's range
        self.held: dict[int, tuple[Flags, Floats]] = {}  # where an assumption cuts; the top outcome
        self.empty = np.zeros(self.count, bool)
        # Whether a step is undefined on all of the box, and whether on any of it.
        self.void: list[Any] = []
        self.partial: list[Any] = []
        sources = [variants.T for _, _, variants in cells.terms] + [cells.number[None]]
        for i, step in enumerate(graph.steps):
            self._outside: tuple[Any, Any] = False, False
            if step.op == "variable":
                low, high, value = (a[None, :, step.value].copy() for a in (*box, anchor))
            elif step.op == "number":
                low = high = value = step.value
            elif step.op == "table":
                low = high = value = step.value[1][sources[step.value[0]]]
            else:
                low, high, value = self._operate(i, step)
                low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
                if i in assumed:
                    low, high, value = self._assume(i, assumed[i].T, low, high, value)
            self.low.append(low)
            self.high.append(high)
            self.value.append(value)
            if graph.deters:
                self._note_undefined(step)
        for test in graph.tests:
            self.empty |= np.ravel((self.low[test] == 0) & (self.high[test] == 0))

    def range(self, i: int) -> Interval:
        return self.low[i], self.high[i]

    def branches(self, test: int) -> tuple[Flags, Flags]:
        """Where a test surely holds, and where it surely fails."""
        low, high = self.range(test)
        return (low > 0) | (high < 0), (low == 0) & (high == 0)

    def _operate(self, i: int, step: Step) -> tuple[Any, Any, Any]:
        op, ranges = step.op, [self.range(arg) for arg in step.args]
        values = [self.value[arg] for arg in step.args]
        if op in SMOOTH:
            return self._smooth(i, op, ranges, values)
        if op in ("*", "/") and not self.graph.steps[step.args[1]].axes:
            ends = [OPERATIONS[op](end, values[1]) for end in ranges[0]]
            if np.ndim(values[1]) or values[1] == 0:
                ends = [np.where((values[1] == 0) & (op == "*"), 0.0, end) for end in ends]
            return np.minimum(*ends), np.maximum(*ends), _finite(OPERATIONS[op](*values))
        if op in ("<", "==") and step.value:
            (low, high), (least, most) = ranges
            below, above = _less(high, least, step.value), _less(most, low, step.value)
            can_be_below = _less(low, most, step.value)
            if op == "<":
                return 1.0 * below, 1.0 * can_be_below, OPERATIONS[op](*values)
            equal = ~can_be_below & ~_less(least, high, step.value)
            return 1.0 * equal, 1.0 * ~(below | above), OPERATIONS[op](*values)
        op = "^" if op == "power" else op
        low, high = enclose_operation(op, ranges)
        value = OPERATIONS[op](*values)
        return low, high, value if op in ("+", "-") else _finite(value)

    def _smooth(self, i: int, op: str, ranges: list[Interval], values: list[Any]) -> Any:
        (low, high), touch = ranges[0], values[0]
        edge: Any = _DOMAIN.get(op, -np.inf)
        if op == "^":
            edge = np.where(values[1] % 1 == 0, -np.inf, 0.0)
        if np.any(edge > -np.inf):
            self._outside = high < edge, low < edge
            low, high = np.maximum(low, edge), np.maximum(high, edge)
        # A tangent must touch within the range, and not where its slope is infinite.
        inside = (touch >= low) & (touch <= high) & (touch > edge)
        if not inside.all():
            touch = np.where(inside, touch, (low + high) / 2)
        self.touch[i] = touch, (low, high)
        least, most = enclose_operation(op, [(low, high), *ranges[1:]])
        return least, most, _finite(OPERATIONS[op](touch, *values[1:]))

    def _assume(self, i: int, outcome: Floats, low: Floats, high: Floats, value: Floats) -> Any:
        made = ~np.isnan(outcome)
        self.empty |= ((outcome < low) | (outcome > high)).any(0)
        self.held[i] = made & (low < high), high
        value = np.clip(value, low, high)
        return tuple(np.where(made, outcome, array) for array in (low, high, value))

    def _note_undefined(self, step: Step) -> None:
        void, partial = self._outside
        if step.op == "where":
            test, yes, no = step.args
            true, false = self.branches(test)
            void = self.void[test] | ((self.void[yes] | false) & (self.void[no] | true))
            partial = self.partial[test] | (self.partial[yes] & ~false) | (self.partial[no] & ~true)
        elif step.op in ("number", "table") and (step.op == "table" or not np.ndim(step.value)):
            void = partial = np.isnan(self.value[-1])
        else:
            for arg in step.args:
                void, partial = void | self.void[arg], partial | self.partial[arg]
        self.void.append(void)
        self.partial.append(partial)


def _less(x: Any, y: Any, same: float) -> Flags:
    """x < y, by more than the rounding that an `always` test forgives."""
    return (x < y) & ~(y - x <= same * np.minimum(abs(x), abs(y)))


def _finite(value: Floats) -> Floats:
    return np.where(np.isfinite(value), value, 0.0)
