"""How far each bundle is from efficient: the agent's rates of substitution and the principal's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.formula.calculus import derivative
from mhsolve.formula.expression import Expr
from mhsolve.program.screening.menu import Menu
from mhsolve.program.screening.program import Screening

_ASIDE = 1e-7  # of a variable's size: a kink this near is the bundle's own
_KINK = 1e-3  # of a slope: it changes by more only at a kink


def _slope(program: Screening, menu: Menu, name: str, slope: Expr) -> Floats:
    """NaN at a kink, where there is no one rate of substitution."""
    space, i = program.space, program.space.names.index(name)
    x = np.stack([menu.x] * 3)
    x[..., i] *= np.array([[1], [1 - _ASIDE], [1 + _ASIDE]])
    here, one, other = program.values(slope, menu.holder, np.clip(x, space.low, space.high))
    return np.where(abs(one - other) > _KINK * (abs(one) + abs(other)), np.nan, here)


class Wedges:
    def __init__(self, program: Screening, menu: Menu) -> None:
        self.names = names = program.space.names
        self._slopes = [
            {name: derivative(side.expr, name) for name in names}
            for side in (program.principal, program.agent)
        ]
        self.principal, self.agent = (
            {name: _slope(program, menu, name, slope) for name, slope in side.items()}
            for side in self._slopes
        )

    def _ratio(self, name: str, numeraire: str) -> Floats:
        """The agent's marginal rate of substitution over the principal's."""
        rates = [side[name] / side[numeraire] for side in (self.agent, self.principal)]
        return rates[0] / rates[1]

    def in_order(self) -> Floats:
        """With two variables, the wedge on the second against the first. Otherwise NaN."""
        if len(self.names) != 2:
            return np.full(len(self.agent[self.names[0]]), np.nan)
        return 1 - self._ratio(*self.names[::-1])

    def numeraire(self, among: Sequence[str]) -> str | None:
        """The variable that is most like money, which the order of the grids does not affect.

        That is one in which the principal's utility is linear; failing that or among those, the
        agent's; then one that the principal values at ±1; and then one that the agent likes.
        """

        def unlike_money(name: str) -> tuple[bool, bool, bool, bool, str]:
            principal, agent = (not s[name].names.isdisjoint(self.names) for s in self._slopes)
            priced = bool((abs(self.principal[name]) != 1).any())
            return principal, agent, priced, not (self.agent[name] > 0).any(), name

        traded = [name for name in among if not any(s[name].equals(0) for s in self._slopes)]
        return min(traded, key=unlike_money, default=None)

    def tax(self, name: str, numeraire: str) -> Floats:
        """The marginal tax under which the agent would choose the bundle himself.

        It is a share of what a unit earns, where he supplies the good, and of what he would pay
        for a unit, where he buys it. Either way it is positive where there is too little.
        """
        ratio = self._ratio(name, numeraire)
        return 1 - np.where(self.agent[name] > 0, 1 / ratio, ratio)
