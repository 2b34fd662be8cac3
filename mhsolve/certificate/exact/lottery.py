"""A lottery program's rows, from their definitions; and its audit and its bound from those."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, pick
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.exact.formulas import Interval, above, cannot
from mhsolve.certificate.exact.sums import Grid, Lotteries, Sums, Term, missed, need_grids, times
from mhsolve.certificate.verdict import Violation
from mhsolve.formula.calculus import ONE
from mhsolve.program.block import Block, Contract
from mhsolve.program.family import Family
from mhsolve.program.measure import Measure
from mhsolve.program.payoff import Payoff
from mhsolve.program.program import Program
from mhsolve.program.rows.by_output import ByOutput
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.rows.truth_telling import DisobeyAndLie, TruthTelling
from mhsolve.program.solution import Solution


class Rows:
    """Those of one program's blocks. A term's cell is part × outputs + output."""

    def __init__(self, sums: Sums, program: Program) -> None:
        self.sums, self.program = sums, program
        self._chances: dict[bytes, list[tuple[int, Interval]]] = {}

    def chances(self, family: Family, a: int, k: int) -> list[tuple[int, Interval]]:
        """Each output that can follow, with its probability."""
        p = family.p[a, k]
        if (key := p.tobytes()) not in self._chances:
            self._chances[key] = list(zip(p.nonzero()[0].tolist(), self.sums.shares(p[p > 0])))
        return self._chances[key]

    @staticmethod
    def term(payoff: Payoff, at: tuple[int, int, int], cell: int, weight: Interval) -> Term:
        context = {name: float(pick(x, (*at, 0))) for name, x in payoff.context.items()}
        return Term(cell, weight, payoff.formula, context)

    def after(self, family: Family, a: int, k: int, q: int, report: int, weight: Any) -> list[Term]:
        """The agent's utility when he has taken a, the output is q, and he reports `report`."""
        return [
            self.term(part.payoffs[-1], (a, k, q), i * family.p.shape[2] + report, weight)
            for i, part in enumerate(family.parts)
            if part.motivates
        ]

    def utility(self, family: Family, a: int, k: int, weight: Any, rule: Any = None) -> list[Term]:
        """His expected utility from a, if he reports each output as it is or by the rule."""
        return [
            term
            for q, p in self.chances(family, a, k)
            for term in self.after(family, a, k, q, q if rule is None else int(rule[q]), weight * p)
        ]

    def measured(self, block: Block, measure: Measure, q: int, weight: Any) -> list[Term]:
        at = (block.action, block.setting, q)
        return [self.term(p.payoff, at, p.part * block.outputs + q, weight) for p in measure.pieces]

    def coupling(self, block: Block, prices: Sequence[Interval]) -> list[Term]:
        """What a unit of the block's mass adds to the coupling rows, at prices for every row."""
        family, a, k, iv = block.family, block.action, block.setting, self.sums.iv
        averages, chances = {x.column: x for x in family.averages}, self.chances(family, a, k)
        weights, terms = [self.sums.zero] * block.accounts, []
        for column, (row, amounts) in enumerate(zip(block.coupling, block.coefficients.tolist())):
            if prices[row] == 0:
                continue
            if (average := averages.get(column)) is None:
                weights = [w + prices[row] * x if x else w for w, x in zip(weights, amounts)]
                continue
            weight = prices[row] * amounts[average.account]
            terms += [
                t for q, p in chances for t in self.measured(block, average.measure, q, weight * p)
            ]
        # Where masses are free, the prices are net of levels, which the program's constant holds.
        constant, net = weights[0], not family.fixed_mass and family.exempt is not None
        if net:
            levels = zip(weights, family.levels[k].tolist(), np.array(family.exempt)[k].tolist())
            constant += sum(w * (iv.mpf(level) - exempt) for w, level, exempt in levels)
        for i, part in enumerate(family.parts):
            for payoff, account in zip(part.payoffs, part.accounts.tolist()):
                for q, p in chances if weights[account] != 0 else ():
                    term = self.term(payoff, (a, k, q), i * block.outputs + q, weights[account] * p)
                    terms.append(term._replace(formula=payoff.rest) if net else term)
        return [*terms, Term(0, constant, ONE, {})]

    def local(self, block: Block, number: int) -> list[Term]:
        """A row that must not be negative."""
        family, a, k, one = block.family, block.action, block.setting, self.sums.one
        kind, row = family.local.find(number)
        if isinstance(kind, Obedience):
            return self.utility(family, a, k, one) + self.utility(family, row, k, -one)
        if isinstance(kind, DisobeyAndLie):
            b, lies = kind.strategy(a, row)
            rule = dict(enumerate(range(block.outputs))) | dict(lies)
            return self.utility(family, a, k, one) + self.utility(family, b, k, -one, rule)
        if isinstance(kind, TruthTelling):
            q, report = divmod(row, block.outputs)
            return self.after(family, a, k, q, q, one) + self.after(family, a, k, q, report, -one)
        if isinstance(kind, ByOutput) and kind.held is kind.measure:
            each = (
                self.measured(block, kind.measure, int(q[row]), one * float(x[row]))
                for x, q in kind.sums
            )
            return [term for terms in each for term in terms]
        raise cannot("one of this problem's constraints has no form in intervals")

    def maximum(self, block: Block, prices: Floats, priced: Any, more: Iterable[Term] = ()) -> Any:
        """Of the block's Lagrangian. `priced` is its local rows, and their multipliers."""
        iv = self.sums.iv
        terms = [*self.coupling(block, [iv.mpf(x) for x in prices.tolist()]), *more]
        for row, mu in zip(*(x.tolist() for x in priced)):
            terms += times(iv.mpf(mu), self.local(block, row))
        value = self.sums.maximum(terms, partial(_grids, block))
        if above(value) == np.inf and any(
            p.payoffs[-1].floor is not None for p in block.family.parts
        ):
            raise cannot("the bound prices a deviation after which utility may be undefined")
        return value

    def worth(self, prices: Floats) -> Interval:
        """prices · rhs."""
        pairs = zip(prices.tolist(), self.program.rhs.tolist())
        return sum((self.sums.iv.mpf(price) * rhs for price, rhs in pairs), self.sums.zero)

    def lotteries(self, contract: Contract) -> Lotteries:
        return self.sums.lotteries(self.program.parts[0].space.names, *contract[1:])

    def masses(self, contracts: Sequence[Contract], masses: Floats) -> list[Interval]:
        """With each pool that must be full exactly so."""
        program, masses = self.program, masses.clip(0)
        exact = [self.sums.iv.mpf(mass) for mass in masses.tolist()]
        pools = program.pool[[contract.block for contract in contracts]]
        for pool, capacity in enumerate(program.capacity.tolist()) if program.filled else ():
            (own,) = (pools == pool).nonzero()
            for i, share in zip(own, self.sums.shares(masses[own])):
                exact[i] = capacity * share
        return exact


def _grids(block: Block, cell: int) -> list[Grid]:
    part = block.family.parts[cell // block.outputs]
    if part.region is None:
        return [Grid(part.space, None)]
    number = pick(part.region.number, (block.action, block.setting, cell % block.outputs, 0))
    return [Grid(part.space, part.region.allowed[number])]


def check(program: Program) -> None:
    if program.schedule is not None:
        raise cannot("the terms of a [contract] are not on grids")
    for part in program.parts:
        need_grids(part.space)


def audit(
    sums: Sums, program: Program, solution: Any, stakes: Audit
) -> tuple[Interval, Interval, list[Violation]]:
    """The objective, as a value and a constant, and the rows that may be violated."""
    rows, found = Rows(sums, program), list[Violation]()
    totals = [-sums.iv.mpf(rhs) for rhs in program.rhs.tolist()]
    masses = rows.masses(solution.contracts, solution.masses)
    for position, (contract, mass) in enumerate(zip(solution.contracts, masses)):
        block, lotteries = program.block(contract.block), rows.lotteries(contract)
        for r in set(block.coupling.tolist()):
            only = [sums.one if row == r else sums.zero for row in range(len(totals))]
            totals[r] += mass * sums.at(rows.coupling(block, only), lotteries)
        for row in block.local_rows().tolist():
            slack = sums.at(rows.local(block, row), lotteries, program.sure_choice)
            stake = stakes.statements[position].stakes[row]
            found += missed(-slack, stake, "local", position, row)
    for r, slack in list(enumerate(totals))[1:]:
        found += missed(abs(slack) if program.equal[r] else -slack, stakes.scales[r], "row", r)
    return totals[0], sums.iv.mpf(program.constant), found


def bound(sums: Sums, program: Program, solution: Solution) -> Interval:
    """As `bound.dual_bound`, which has found the multipliers admissible."""
    rows, given = Rows(sums, program), solution.multipliers
    assert given is not None
    alone = given.own_prices is not None

    def value(block: Block, prices: Floats) -> Interval:
        found = rows.maximum(block, prices, given.of(block.number))
        return found - rows.worth(prices) if alone else found

    pools = [[] if program.filled else [sums.zero] for _ in program.capacity]
    for block in map(program.block, range(program.blocks)):
        prices = given.prices_of(block.number)
        ray = prices * (1 - program.objective_only) * alone
        if given.impossible[block.number] and above(value(block, ray)) < 0:
            continue
        pools[block.pool].append(sums.iv.inf if alone and prices[0] != 1 else value(block, prices))
    if alone:
        return sums.greatest(value for pool in pools for value in pool)
    return combined(rows, pools, given.prices)


def combined(rows: Rows, pools: Sequence[Sequence[Interval]], prices: Floats) -> Interval:
    """The bound that the values of each pool's blocks give."""
    sums, capacity = rows.sums, rows.program.capacity.tolist()
    if not all(pools):
        return -sums.iv.inf
    total = sum(sums.greatest(own) * size for own, size in zip(pools, capacity)) - rows.worth(
        prices
    )
    if prices[0] == 1:
        return total
    return -sums.iv.inf if prices[0] == 0 and above(total) < 0 else sums.iv.inf
