"""Screening as the lottery program of Shen et al., section 3.2, with all its n² rows.

That is the form that `lagrangian` iterates on and `export` writes. A block is a type, and its one
cell chooses a bundle. The accounts are mass, each total's own, and then what each type would make
of the block's bundle.
"""

from __future__ import annotations

import numpy as np

from mhsolve.program import solution as lottery
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.program import Program
from mhsolve.program.region import Region
from mhsolve.program.screening.menu import Menu, Prices
from mhsolve.program.screening.program import Screening
from mhsolve.solvers.screening.lies import every_lie

MOST_TYPES = 300


def lottery_program(program: Screening) -> Program:
    """Its rows are the screening program's, with every lie. It allows lotteries."""
    lies, count = every_lie(program), program.types
    *own, last = ledgers = program.ledgers(lies)
    holders, viewers = (
        {name: values.reshape(shape) for name, values in program.traits.items()}
        for shape in ((1, -1, 1, 1), (1, 1, 1, -1))
    )
    region = Region(program.always, holders, program.space) if program.always else None
    space = program.space if region is None else region.space
    payoffs = [Payoff(a.expr, holders, space, a.place, region) for a, *_ in own]
    payoffs.append(Payoff(last.account.expr, viewers, space, last.account.place, region))
    p, types = np.ones((1, count, 1)), np.arange(count)
    part = Part(p, payoffs, range(1, len(payoffs) + count), False, region)

    row, holder, viewer, coefficient = map(np.concatenate, zip(*(each[1:] for each in ledgers)))
    account = np.repeat(np.arange(1, len(ledgers) + 1), [len(each.row) for each in ledgers])
    account += np.where(account == len(ledgers), viewer, 0)
    # A block lists the rows that it enters. One that has no participation row pads its list.
    rhs = program.rhs(lies)
    keys, entry = np.unique(holder * len(rhs) + row, return_inverse=True)
    block, listed = np.divmod(keys, len(rhs))
    place = np.arange(len(keys)) - block.searchsorted(block)
    coupling = np.full((count, place.max() + 1), len(program.totals))
    coupling[block, place] = listed
    coefficients = np.zeros((*coupling.shape, len(payoffs) + count))
    np.add.at(coefficients, (holder, place[entry], account), coefficient)
    family = Family(p, (part,), 0 * types, types, (), coupling, coefficients, pool=types)
    return Program((family,), rhs, program.equal(lies), np.ones(count))


def read_back(program: Screening, found: lottery.Solution) -> tuple[Menu | None, Prices | None]:
    menu = prices = None
    if found.contracts:
        atoms = [(np.full(len(own.x), own.block), own.x, own.share) for own in found.contracts]
        menu = Menu(*map(np.concatenate, zip(*atoms))).tidied()
    if found.multipliers is not None:
        prices = Prices(found.multipliers.prices, every_lie(program)).pruned()
    return menu, prices
