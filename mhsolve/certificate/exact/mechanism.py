"""Moral hazard with types: the lottery program's rows, and those against lying about a type."""

from __future__ import annotations

from collections import defaultdict

from mhsolve.arrays import Flags
from mhsolve.certificate.exact import lottery
from mhsolve.certificate.exact.formulas import Interval
from mhsolve.certificate.exact.sums import Lotteries, Sums, Term, missed
from mhsolve.certificate.mechanism import MenuAudit, leaves
from mhsolve.certificate.verdict import Violation
from mhsolve.program.block import Block
from mhsolve.program.mechanism import Mechanism, Menu, Prices


def check(mechanism: Mechanism) -> None:
    lottery.check(mechanism.program)


def audit(
    sums: Sums, mechanism: Mechanism, menu: Menu, stakes: MenuAudit
) -> tuple[Interval, Interval, list[Violation]]:
    program, hidden_type = mechanism.program, "type" in mechanism.hidden
    value, constant, found = lottery.audit(sums, program, menu, stakes)
    rows, at_stake = lottery.Rows(sums, program), [0.0] * mechanism.types
    truthful = [sums.zero] * mechanism.types
    lying: dict[tuple[int, int], Interval] = defaultdict(lambda: sums.zero)
    masses = rows.masses(menu.contracts, menu.masses)
    for position, (contract, mass) in enumerate(zip(menu.contracts, masses)):
        block, lotteries = program.block(contract.block), rows.lotteries(contract)
        own, stake = block.pool, stakes.statements[position].scales[mechanism.agent]
        obeying = sums.at(rows.utility(block.family, block.action, block.setting, 1), lotteries)
        truthful[own] += mass * obeying
        at_stake[own] += menu.masses[position] * stake
        if mechanism.misreports:
            gain = _best(rows, mechanism, block, lotteries, own) - obeying
            found += missed(gain, stake, "strategy", position)
        for true in range(mechanism.types) if hidden_type and mass != 0 else ():
            if true != own:
                lying[true, own] += mass * _best(rows, mechanism, block, lotteries, true)
    for (true, claimed), utility in lying.items():
        found += missed(utility - truthful[true], at_stake[true], "claim", true, claimed)
    return value, constant, found


def _setting(mechanism: Mechanism, block: Block, true: int) -> int:
    inputs = mechanism.family.p.shape[1] // mechanism.types
    return true * inputs + block.setting % inputs


def _best(
    rows: lottery.Rows, mechanism: Mechanism, block: Block, lotteries: Lotteries, true: int
) -> Interval:
    """The most that a type can make of the block's contract."""
    sums, family, k = rows.sums, block.family, _setting(mechanism, block, true)

    def after(a: int, q: int, chance: Interval) -> Interval:
        reports = range(block.outputs) if "output" in mechanism.hidden else [q]
        each = (rows.after(family, a, k, q, report, chance) for report in reports)
        return sums.greatest(sums.at(t, lotteries, mechanism.program.sure_choice) for t in each)

    actions = range(len(family.p)) if "action" in mechanism.hidden else [block.action]
    return sums.greatest(sum(after(a, *x) for x in rows.chances(family, a, k)) for a in actions)


def bound(sums: Sums, mechanism: Mechanism, menu: Menu) -> Interval:
    rows = lottery.Rows(sums, mechanism.program)
    each = leaves(mechanism, menu.proofs)
    return sums.greatest(_leaf(rows, mechanism, *leaf) for leaf in each)


def _leaf(rows: lottery.Rows, mechanism: Mechanism, prices: Prices | None, kept: Flags) -> Interval:
    sums, program = rows.sums, mechanism.program
    if len(set(program.pool[kept].tolist())) < mechanism.types:
        return -sums.iv.inf
    assert prices is not None
    given, pools = prices.multipliers, [list[Interval]() for _ in range(mechanism.types)]
    for block in map(program.block, kept.nonzero()[0].tolist()):
        more = _lies(rows, mechanism, prices, block)
        pools[block.pool].append(rows.maximum(block, given.prices, given.of(block.number), more))
    return lottery.combined(rows, pools, given.prices)


def _lies(rows: lottery.Rows, mechanism: Mechanism, prices: Prices, block: Block) -> list[Term]:
    """What claims and strategies add to the block's Lagrangian: see `certificate.mechanism`."""
    sums, own, terms = rows.sums, block.pool, []
    obeying: dict[int, Interval] = defaultdict(lambda: sums.zero)  # its weight, for each true type
    for (true, claimed), price in zip(prices.claims.tolist(), prices.claim_prices.tolist()):
        if true == own:
            obeying[own] += price
        elif claimed == own:
            obeying[true] -= price
    here = prices.strategies[:, 0] == block.number
    for true in set(prices.strategies[here, 1].tolist()):
        chosen = here & (prices.strategies[:, 1] == true) & (prices.strategy_prices > 0)
        mu = [sums.iv.mpf(price) for price in prices.strategy_prices[chosen].tolist()]
        if mu and true != own and (share := (-obeying[true] / sum(mu)).a) < 1:
            mu = [share * price for price in mu]
        k = _setting(mechanism, block, true)
        for (_, _, action, *rule), price in zip(prices.strategies[chosen].tolist(), mu):
            obeying[true] += price
            terms += rows.utility(block.family, action, k, -price, rule)
    for true, weight in obeying.items():
        terms += rows.utility(block.family, block.action, _setting(mechanism, block, true), weight)
    return terms
