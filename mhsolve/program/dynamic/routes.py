"""Where a period leads: to which state, or to which ending."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.expression import Expr, as_expr, lookup, variable

NOWHERE = -1  # the destination of a transition that leaves its grid
_ROUTE, _GOING = "the route", "going on"  # context names that no user's variable can have


@dataclass(frozen=True, eq=False)
class Routes:
    """A destination is a state's number, or the number of states plus an ending's.

    It depends on the setting and the output, through their *route*, and on the chosen values of
    the *links*: the compensation variables that transitions and endings mention.
    """

    states: int
    endings: int
    route: Ints  # (settings, outputs)
    destination: Ints  # (routes, points of the links' product)
    links: dict[str, Floats]  # each one's grid
    names: tuple[str, ...]  # the coordinates of a choice. The last is the next promise

    def of(self, setting: Ints, output: Ints, x: Floats) -> Ints:
        """The destination of each choice x (..., d)."""
        point = np.zeros(x.shape[:-1], int)
        for name, grid in self.links.items():
            place = grid.searchsorted(x[..., self.names.index(name)])
            point = point * len(grid) + np.minimum(place, len(grid) - 1)
        return self.destination[self.route[setting, output], point]

    @cached_property
    def context(self) -> dict[str, Floats]:
        """What `table` needs. Cells that are sure to end borrow the route of one that is not."""
        going = np.asarray((self.destination < self.states).any(1))
        route = np.where(going[self.route], self.route, going.argmax())
        found = {_ROUTE: route, _GOING: going[self.route]}
        return {name: _squeezed(values) for name, values in found.items()}

    def table(self, promises: Floats, values: Floats, nowhere: float = 0.0) -> Expr:
        """The formula that gives `values` (states, promises) at the next node, and 0 at an end."""
        place = variable(_ROUTE) if self.context[_ROUTE].size > 1 else as_expr(self._only_route)
        for name, grid in self.links.items():
            place = place * len(grid) + _position(name, grid)
        beyond = np.zeros((self.endings + 1, len(promises)))
        beyond[NOWHERE] = nowhere
        entries = np.concatenate([values, beyond])
        if place.names:
            rows = self.destination.ravel() % len(entries)
            row = lookup(place, np.arange(len(rows)), rows)
            node = row * len(promises) + _position(self.names[-1], promises)
            found = lookup(node, np.arange(entries.size), entries.ravel())
        else:
            own = entries[self.destination[self._only_route, 0]]
            found = lookup(variable(self.names[-1]), promises, own)
        # As a factor, and not a test, so that these cells share a curve with the others.
        return found if self.context[_GOING].all() else variable(_GOING) * found

    @property
    def _only_route(self) -> int:
        return int(self.context[_ROUTE].flat[0])


def _position(name: str, grid: Floats) -> Expr:
    return lookup(variable(name), grid, np.arange(len(grid)))


def _squeezed(values: Ints) -> Floats:
    """(settings, outputs) as a context array, of length 1 along what makes no difference."""
    if (values == values[:1]).all():
        values = values[:1]
    if (values == values[:, :1]).all():
        values = values[:, :1]
    return values[None, :, :, None].astype(float)
