"""Whether doubles can tell a payoff's values apart: a level may drown them, or underflow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints, pick
from mhsolve.errors import Fault, ProblemError, refusal
from mhsolve.formula.calculus import breaks, derivative
from mhsolve.formula.expression import Expr
from mhsolve.tolerances import MOST_STAKE, UNDERFLOW, UNSEEN_CHANGE

if TYPE_CHECKING:
    from mhsolve.program.payoff import Payoff

_BESIDE = 1e-6  # of the way to the middle of a range


def may_hide_level(payoff: Payoff) -> bool:
    """A quick test, which spares most formulas the search for one."""
    values = payoff.sorted_sample
    top, spread = abs(values[:, -1]), values[:, -1] - values[:, values.shape[1] // 2]
    if not payoff.is_constant and (top >= MOST_STAKE * spread).any():
        return True
    most = MOST_STAKE * float(spread.min())
    if abs(payoff.shift).max() > most:
        spreads = np.ptp(payoff.shift, axis=(0, 2))
        if (abs(payoff.shift).min((0, 2)) > most + MOST_STAKE * spreads).any():
            return True
        most += MOST_STAKE * spreads.max()
    for node in payoff.formula.nodes:  # levels that cancel leave no trace in the values
        if node.op in ("+", "-"):
            if any(x.op == "constant" and abs(x.value) > max(most, 1) for x in node.args):
                return True
        elif node.op == "^" and _is_tiny_power(node.args[1]):
            return True
    return False


def check_resolution(payoff: Payoff) -> None:
    """Refuse a formula that the choice does change, but by less than a double can hold."""
    top = float(abs(payoff.table).max())
    if payoff.is_constant or np.ptp(payoff.table, axis=1).max() > max(
        UNSEEN_CHANGE * top, UNDERFLOW
    ):
        return
    space = payoff.space
    moving = [name for name, axis in zip(space.names, space.axes) if len(axis) > 1]
    if top < UNDERFLOW:
        if moving and payoff.may_underflow:
            raise ProblemError([underflow(payoff)])
    elif not breaks(payoff.curve, moving) and any(
        not derivative(payoff.curve, name).equals(0) for name in moving
    ):
        raise refusal(
            payoff.place,
            f"it is {payoff.table.flat[0]:.10g} at every choice, as far as doubles can tell. "
            "Take that constant out of the formula, or change the units so that the choice "
            "matters.",
        )


def may_underflow(payoff: Payoff) -> bool:
    """Whether an exponential or a power rounds to 0 somewhere, and the curve with it."""
    if not any(map(_can_underflow, payoff.rest.nodes)):
        return False
    if abs(payoff.sorted_sample).min() * abs(payoff.scale).min() >= UNDERFLOW:
        return False
    points = payoff.space.points(payoff.space.sample).T[:, :, None, None, None, None]
    values = {name: x[[0, -1]][:, :, [0, -1]] for name, x in payoff.context.items()}
    return bool(np.any(_underflows(payoff.rest, values | dict(zip(payoff.space.names, points)))))


def underflows(payoff: Payoff, action: int, setting: int, output: Ints, x: Floats) -> Flags:
    """Whether that happens at each of these choices, and beside it: log 1 is 0 honestly."""
    cell, space = (action, setting, output), payoff.space
    both = np.stack([x, x + _BESIDE * ((space.low + space.high) / 2 - x)])
    curves = pick(payoff.scale, cell) * payoff.evaluate(pick(payoff.variant, cell), both)
    curves = abs(curves + np.zeros((2, 1, 1))).max(0)
    lost = _underflows(payoff.rest, payoff.values_at(action, setting, output, x))
    return np.any(lost & (curves < UNDERFLOW) & np.ones((len(x), 1), bool), axis=1)


def underflow(payoff: Payoff) -> Fault:
    """What to tell the user then."""
    return Fault(
        payoff.place,
        "it underflows to 0, so that doubles cannot tell one choice from another. With CARA "
        "utility, keep risk aversion × pay below about 30 across the range of pay: lower the "
        "coefficient to suit its units, or narrow the range and measure pay from its bottom, "
        "as in cara(c - 1000, r). With a high power, state pay in units that make it about 1.",
    )


def _is_tiny_power(power: Expr) -> bool:
    return power.op == "constant" and 0 < abs(power.value) * MOST_STAKE < 1


def _can_underflow(node: Expr) -> bool:
    """A root cannot: it lies between its argument and 1."""
    if node.op == "^":
        return not (node.args[1].op == "constant" and 0 <= node.args[1].value <= 1)
    return node.op == "exp"


def _underflows(expr: Expr, values: Mapping[str, Any]) -> Any:
    """Where an exponential or a power in the formula is too small for a double, but is not 0."""
    lost = np.False_
    for node in expr.nodes:
        if _can_underflow(node):
            argument = node.args[0](values)
            positive = np.isfinite(argument) & ((argument != 0) | (node.op == "exp"))
            lost = lost | (positive & (abs(node(values)) < UNDERFLOW))
    return lost
