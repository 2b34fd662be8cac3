"""Choose a lottery over bundles x_t for each type t, to maximise row 0, subject to

    totals:         Σ_t weight_t E f(x_t, θ_t)  ≥ or =  rhs    resources and `on_average`,
    participation:  E u(x_t, θ_t)  ≥ or =  reservation_t,
    truth-telling:  E u(x_s, θ_s)  ≥  E u(x_t, θ_s)            for every lie (s, t),
    always:         every bundle that t may get passes each test at θ_t.

Without lotteries, lies are stated in the index that u rises with, and one at which u is undefined
is not open. Rows are numbered in the order above. Of the n² lies, only those that a caller lists
are ever rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.formula.calculus import Interval, enclose, plus
from mhsolve.formula.expression import Expr
from mhsolve.formula.levels import split
from mhsolve.program.region import Region, Requirement, conjuncts, passes
from mhsolve.program.screening.formulas import Ordinal, linked, ordinal, summands, total
from mhsolve.program.screening.menu import Menu, Prices, joined
from mhsolve.program.space import Space

_SAMPLED = 61  # bundles, which show whether a curve is mostly a level
_PAIRS_AT_A_TIME = 250_000  # of a type and a bundle: few enough to stay in the cache


class Account(NamedTuple):
    """A formula of the bundle and of a type's parameters."""

    place: str
    expr: Expr
    centred: frozenset[Expr] = frozenset()  # differences in it that must not be multiplied out

    @classmethod
    def of(cls, place: str, expr: Expr, space: Space, traits: Mapping[str, Floats]) -> Account:
        """With any level that hides inside a curve, as in log(1e8 + c), as a summand of its own."""
        values = {name: column[:, None] for name, column in traits.items()}
        count = min(len(space.sample), _SAMPLED)
        x = space.points(space.sample[np.linspace(0, len(space.sample) - 1, count).astype(int)])
        level, rest, centred = split(expr, values | dict(zip(space.names, x.T[:, None])), traits)
        if rest is expr or not np.isfinite(level(traits)).all():
            return cls(place, expr)
        return cls(place, plus(level, rest), centred)


class Total(NamedTuple):
    """A row that sums an account over the types."""

    account: Account
    weights: Floats  # (types,)
    rhs: float = 0.0
    equal: bool = False


class Ledger(NamedTuple):
    """An account's entries in the rows: coefficient × what `viewer` makes of `holder`'s lottery."""

    account: Account
    row: Ints
    holder: Ints
    viewer: Ints
    coefficient: Floats

    def priced(self, prices: Floats) -> Ledger:
        """Its part in the Lagrangian: the entries that have a price, times that price."""
        weight = self.coefficient * prices[self.row]
        kept = weight != 0
        entries = self.row, self.holder, self.viewer, weight
        return Ledger(self.account, *(column[kept] for column in entries))

    def by_atom(self, holder: Ints) -> tuple[Ints, Ints]:
        """Every pair of an entry and an atom of its holder, given the atoms' sorted holders."""
        first, last = holder.searchsorted(self.holder), holder.searchsorted(self.holder, "right")
        entry = np.repeat(np.arange(len(first)), last - first)
        return entry, np.arange(len(entry)) + (last - np.cumsum(last - first))[entry]


@dataclass(frozen=True, eq=False)
class Basket:
    """Variables that no summand or test ties to the others, so that they can be chosen apart."""

    columns: list[int]  # their places in the bundle
    space: Space
    pieces: dict[Account, Expr]  # the summands that they enter, for each account that has any
    tests: list[Requirement]


@dataclass(frozen=True, eq=False)
class Screening:
    kind: ClassVar[str] = "screening"  # names its modules in `solvers` and in `certificate`

    space: Space
    traits: Mapping[str, Floats]  # each (types,)
    agent: Account
    principal: Account
    mass: Floats  # (types,)
    totals: tuple[Total, ...]  # the objective first
    reservation: Floats  # (types,), and −∞ for a type that must take part
    binding: bool = False  # participation is an equality
    hidden: bool = True
    sure: bool = False  # lotteries are forbidden
    always: tuple[Requirement, ...] = ()
    cache: dict[Any, Any] = field(default_factory=dict, init=False)  # of tables built for its cells

    @property
    def types(self) -> int:
        return len(self.mass)

    @property
    def continuous(self) -> bool:
        return bool(self.space.free_names)

    @property
    def size(self) -> dict[str, int]:
        """Of the lottery LP on the stated points, if it were written out with every lie."""
        variables = self.types * math.prod(map(len, self.space.given))
        rows = len(self.totals) + bool(len(self.participants)) + 2 * (self.types - 1) * self.hidden
        return {"blocks": self.types, "variables": variables, "nonzeros": variables * rows}

    @cached_property
    def participants(self) -> Ints:
        return np.flatnonzero(self.reservation > -np.inf)

    @property
    def first_lie(self) -> int:
        return len(self.totals) + len(self.participants)

    def rhs(self, lies: Ints) -> Floats:
        sides = [row.rhs for row in self.totals], self.reservation[self.participants]
        return np.concatenate([*sides, np.zeros(len(lies))])

    def equal(self, lies: Ints) -> Flags:
        flags = [row.equal for row in self.totals], np.full(len(self.participants), self.binding)
        return np.concatenate([*flags, np.zeros(len(lies), bool)])

    @cached_property
    def levels(self) -> Floats:
        """What no choice affects, in each row before the lies. Lies cancel it."""
        totals = [row.weights @ self.level(row.account) for row in self.totals]
        return np.append(totals, self.level(self.agent)[self.participants])

    def target(self, lies: Ints) -> Floats:
        """The right-hand sides, net of the levels. The objective is taken without its own."""
        return self.rhs(lies) - np.concatenate([[0], self.levels[1:], np.zeros(len(lies))])

    def ledgers(self, lies: Ints) -> list[Ledger]:
        """One for each account, and last the agent's index, in which lies are stated."""
        everyone, some = np.arange(self.types), self.participants
        true, claimed = lies.T
        rows, ones = self.first_lie + np.arange(len(lies)), np.ones(len(lies))
        entries = [
            Ledger(row.account, np.full(self.types, r), everyone, everyone, row.weights)
            for r, row in enumerate(self.totals)
        ]
        entries += [
            Ledger(self.agent, len(self.totals) + np.arange(len(some)), some, some, 1.0 + 0 * some),
            Ledger(self.index, rows, true, true, ones),
            Ledger(self.index, rows, claimed, true, -ones),
        ]
        by_account: dict[Account, list[Any]] = {}
        for entry in sorted(entries, key=lambda entry: entry.account is self.index):
            by_account.setdefault(entry.account, []).append(entry[1:])
        return [Ledger(a, *map(np.concatenate, zip(*parts))) for a, parts in by_account.items()]

    def priced(self, prices: Prices) -> list[Ledger]:
        """The Lagrangian's weights on each account."""
        return [ledger.priced(prices.rows) for ledger in self.ledgers(prices.lies)]

    @cached_property
    def ordinal(self) -> Ordinal | None:
        """Without lotteries, truth-telling survives a rising transformation of utility."""
        if not (self.sure and self.hidden):
            return None
        return ordinal(self.agent.expr, self.box, self.traits)

    @cached_property
    def index(self) -> Account:
        """What ranks bundles for the agent: the index in his utility, or else the utility."""
        return self.agent._replace(expr=self.ordinal.inner) if self.ordinal else self.agent

    @cached_property
    def summands(self) -> dict[Account, list[Expr]]:
        accounts = [*(row.account for row in self.totals), self.principal, self.agent, self.index]
        return {each: summands(each.expr, self.space.names, each.centred) for each in accounts}

    def varying(self, account: Account, names: Sequence[str] = ()) -> list[Expr]:
        """The summands that these variables enter; by default, that any does."""
        names = names or self.space.names
        return [term for term in self.summands[account] if not term.names.isdisjoint(names)]

    def level(self, account: Account) -> Floats:
        """The rest of the account, for each type."""
        rest = (term for term in self.summands[account] if term.names.isdisjoint(self.space.names))
        return total(rest)(self.traits) + np.zeros(self.types)

    @cached_property
    def baskets(self) -> list[Basket]:
        return self.baskets_of(list(self.summands), self.always)

    def baskets_of(self, accounts: Sequence[Account], tests: Sequence[Requirement]) -> list[Basket]:
        space, baskets = self.space, list[Basket]()
        ties = [term for account in accounts for term in self.summands[account]]
        for columns in linked(space.names, ties + [each.test for each in tests]):
            names = [space.names[i] for i in columns]
            own = Space.of(names, (space.given[i] for i in columns), space.free[columns].tolist())
            pieces = {a: total(terms) for a in accounts if (terms := self.varying(a, names))}
            held = [
                each
                for each in tests
                if not each.test.names.isdisjoint(names)
                or (not baskets and each.test.names.isdisjoint(space.names))
            ]
            baskets.append(Basket(columns, own, pieces, held))
        return baskets

    def split(self, menu: Menu) -> list[Menu]:
        return [menu.marginal(basket.columns) for basket in self.baskets]

    def join(self, menus: Sequence[Menu]) -> Menu:
        return joined(menus, [basket.columns for basket in self.baskets])

    def scope(self, viewer: Ints, x: Floats, names: Sequence[str] = ()) -> dict[str, Floats]:
        """Bundles x (..., variables), and the parameters of the types `viewer` (...)."""
        known = {name: values[viewer] for name, values in self.traits.items()}
        return known | {name: x[..., i] for i, name in enumerate(names or self.space.names)}

    def values(self, expr: Expr, viewer: Ints, x: Floats, names: Sequence[str] = ()) -> Floats:
        values = expr(self.scope(viewer, x, names))
        return np.broadcast_to(values, np.broadcast_shapes(viewer.shape, x.shape[:-1]))

    def allows(self, holder: Ints, x: Floats, basket: Basket | None = None) -> Flags:
        """Whether these types may be given these bundles, or these parts of bundles."""
        passed = np.ones(np.broadcast_shapes(holder.shape, x.shape[:-1]), bool)
        scope = self.scope(holder, x, basket.space.names if basket else ())
        for each in basket.tests if basket else self.always:
            passed &= passes(each, scope) == 1
        return passed

    @cached_property
    def context(self) -> dict[str, Floats]:
        """The parameters as payoffs and regions take them, with types in the place of actions."""
        return {name: values.reshape(-1, 1, 1, 1) for name, values in self.traits.items()}

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Each type's ranges, (types, variables), as the tests of one variable narrow them."""
        space = self.space
        low, high = (np.tile(end, (self.types, 1)) for end in (space.low, space.high))
        for i in np.flatnonzero(space.free):
            own = [
                each._replace(test=test, passes_if_undefined=True)
                for each in self.always
                for test in conjuncts(each.test)
                if test.names & set(space.names) == {space.names[i]}
            ]
            if own:
                line = Space.of([space.names[i]], [space.given[i]], [True])
                region = Region(own, self.context, line)
                number = region.number.ravel()
                low[:, i], high[:, i] = region.low[number, 0], region.high[number, 0]
        return low, high

    def is_finite(self, expr: Expr) -> bool:
        """Whether interval arithmetic shows that a formula is finite, for any bundle and type."""
        boxes = {name: (values, values) for name, values in self.traits.items()}
        return all(np.isfinite(end).all() for end in enclose(expr, boxes | self.box))

    @property
    def box(self) -> dict[str, Interval]:
        return dict(zip(self.space.names, zip(self.space.low, self.space.high)))

    def always_open(self, lies: Ints) -> Flags:
        """The lies whose utility is defined at every bundle that the claimed type may get."""
        is_open = np.ones(len(lies), bool)
        for basket in self.baskets if self.sure else ():
            if (expr := basket.pieces.get(self.index)) and not self.is_finite(expr):
                x = basket.space.points(np.arange(basket.space.size))
                for some in in_turns(len(lies), len(x)):
                    true, claimed = lies[some].T[..., None]
                    sound = np.isfinite(self.values(expr, true, x, basket.space.names))
                    is_open[some] &= (sound | ~self.allows(claimed, x, basket)).all(1)
        return is_open

    def gridded(self, most: int, refinements: int = 0) -> Screening:
        """The program with a grid in place of each range, as in `Space.gridded`."""
        return replace(self, space=self.space.gridded(most, refinements))

    def turned(self, level: float) -> Screening:
        """The program that maximises row 1, while the objective must reach `level`."""
        objective, first, *rest = self.totals
        swapped = first._replace(rhs=0.0, equal=False), objective._replace(rhs=level)
        return replace(self, totals=(*swapped, *rest))


def in_turns(count: int, bundles: int) -> Iterator[Ints]:
    """The numbers up to `count`, so few at a time that each can be set against all the bundles."""
    size = max(1, _PAIRS_AT_A_TIME // bundles)
    return (np.arange(i, min(i + size, count)) for i in range(0, count, size))
