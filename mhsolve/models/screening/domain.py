"""Where the formulas must be finite: wherever `always` holds, and with lotteries after any lie."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.screening.audit import unresolved
from mhsolve.errors import Fault, refusal
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.payoff import NotFiniteError
from mhsolve.program.region import Requirement
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Account, Basket, Screening, in_turns

_LEAST_UTILITY = -1e60  # on a range, where −∞ is left out: its slopes and products stay finite
_TYPES_SCANNED = 8  # on ranges of several variables. A cell's search looks at the rest


def checked(program: Screening) -> tuple[Screening, list[str]]:
    """The program without any bundles that are worth −∞ to their holder, and a note on that."""
    agent, notes = program.agent, []
    for account in program.summands:
        if len(spoilt := np.flatnonzero(~np.isfinite(program.level(account)))):
            raise _not_finite(program, account, account.expr, spoilt[0], program.space.low)
    for basket in program.baskets:
        piece = basket.pieces.get(agent)
        if piece and _first_spoilt(program, basket, piece, only=-np.inf):
            least = _LEAST_UTILITY if basket.space.free_names else -np.inf
            finite = Requirement(agent.place, agent.place, apply("<", least, piece), True)
            program = replace(program, always=(*program.always, finite))
            notes = ["Bundles at which the agent's utility is −∞ are left out."]
    for basket in program.baskets:
        for account, piece in basket.pieces.items():
            if account is program.index and account is not agent:
                continue
            if found := _first_spoilt(program, basket, piece):
                raise _not_finite(program, account, piece, *found, basket)
        if program.hidden and not program.sure:
            _check_lies(program, basket)
    return program, notes


def _scanned(program: Screening, basket: Basket) -> tuple[Floats, list[Ints]]:
    """The basket's points, and the types that are tried at them, a few at a time."""
    x, types = basket.space.points(np.arange(basket.space.size)), np.arange(program.types)
    if len(basket.space.free_names) > 1 and len(types) > _TYPES_SCANNED:
        ends = [f(values) for values in program.traits.values() for f in (np.argmin, np.argmax)]
        types = np.union1d(types[:: len(types) // _TYPES_SCANNED + 1], ends).astype(int)
    return x, [types[some, None] for some in in_turns(len(types), len(x))]


def _first_spoilt(
    program: Screening, basket: Basket, piece: Expr, only: float | None = None
) -> tuple[int, Floats] | None:
    """A type and an allowed choice at which the piece is not finite, or has the `only` value."""
    if program.is_finite(piece):
        return None
    x, turns = _scanned(program, basket)
    for some in turns:
        values = program.values(piece, some, x, basket.space.names)
        spoilt = ~np.isfinite(values) if only is None else values == only
        if spoilt.any() and (spoilt := spoilt & program.allows(some, x, basket)).any():
            t, point = np.unravel_index(spoilt.argmax(), spoilt.shape)
            return int(some[t, 0]), x[point]
    return None


def _check_lies(program: Screening, basket: Basket) -> None:
    piece = basket.pieces.get(program.agent)
    if piece is None or not basket.tests or program.is_finite(piece):
        return
    x, turns = _scanned(program, basket)
    offered = x[np.any([program.allows(some, x, basket).any(0) for some in turns], 0)]
    for some in turns:
        if not np.isfinite(program.values(piece, some, offered, basket.space.names)).all():
            raise refusal(
                program.agent.place,
                "after a lie, it is undefined or infinite at some bundle that another type may "
                "get. A vanishing chance of that bundle would deter anything. Set "
                'formulation.lotteries = "none", so that such a lie is not open, or give utility '
                "a finite value there with where(test, yes, no).",
            )


def _not_finite(
    program: Screening,
    account: Account,
    expr: Expr,
    t: int,
    x: Floats,
    basket: Basket | None = None,
) -> NotFiniteError:
    scope = program.scope(np.array(t), x, basket.space.names if basket else ())
    at = ", ".join(f"{name} = {scope[name]:.10g}" for name in sorted(expr.names))
    message = (
        f"it is {'undefined' if np.isnan(expr(scope)) else 'infinite'} at {at or 'every point'}. "
        "Keep the grids clear of that point (a minimum of 1e-8 instead of 0, say), rule it out "
        "with constraints.always, or give it a value with where(test, yes, no)."
    )
    return NotFiniteError([Fault(account.place, message)])


def check_resolution(program: Screening, menu: Menu) -> None:
    """Refuse a menu whose constraints only seem to hold, since doubles cannot tell."""
    for account in (program.agent, program.principal):
        if unresolved(program, account, menu):
            raise refusal(
                account.place,
                "near the best bundles it changes by less than doubles can resolve, so no "
                "constraint could be checked. Take any large constant out of it, or measure the "
                "allocation from a nearer origin or in larger units.",
            )
