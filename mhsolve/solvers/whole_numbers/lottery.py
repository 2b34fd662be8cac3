"""A lottery program whose pay may not be random, from its optimum with lotteries."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mhsolve.arrays import Ints
from mhsolve.certificate.audit import audit
from mhsolve.certificate.bound import block_values, dual_bound
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.program.sparse import all_rows, coupling_rows
from mhsolve.solvers import Outcome
from mhsolve.solvers.decomposition.best_first import BestFirst
from mhsolve.solvers.runner import Runner
from mhsolve.solvers.whole_numbers.prices import mass_prices
from mhsolve.solvers.whole_numbers.search import SureSearch
from mhsolve.watch import Stopped

_FEW = 6  # atoms in each cell, in a first search whose contract rules most of the others out


def best_sure(
    program: Program, method: str, relaxed: Solution, runner: Runner
) -> Outcome[Solution]:
    return runner.centred(program, lambda centred: _best_sure(centred, method, relaxed, runner))


def _best_sure(
    program: Program, method: str, relaxed: Solution, runner: Runner
) -> Outcome[Solution]:
    solution = replace(relaxed)
    search = SureSearch(program, runner, partial(audit, program))
    try:
        if program.single_lottery:
            _best_block(search, program, relaxed)
        if not program.one_block:
            _best_lottery(search, program, relaxed)
        runner.watch.check()
    except Stopped:
        solution.stopped = True
    solution.shadow = Multipliers.zero(program)
    if len(search.contracts) > len(program.capacity):
        solution.shadow.prices = mass_prices(program, coupling_rows(program), search.contracts)
    return search.outcome(method, program, solution)


def _searched(search: SureSearch, multipliers: Multipliers, blocks: Ints) -> float:
    """Search among these blocks, and return a bound on what beats the best before."""
    program, own = search.program, multipliers.among(blocks)
    family, values = program.families[0], block_values(program, blocks, own, margin=True)
    lagrangian = family.lagrangian(blocks, own.weights(family, blocks), own.rows, own.mu)
    if own.own_prices is None:
        best = np.full(len(program.capacity), -np.inf)
        np.maximum.at(best, program.pool[blocks], values)
        values += dual_bound(program, multipliers) - best[program.pool[blocks]]
    rows, (points, most) = all_rows(program, blocks), search.atoms(blocks, lagrangian, values)
    if len(points.cell) > 2 * _FEW * len(blocks) * family.p.shape[2]:
        search.search(rows, *search.atoms(blocks, lagrangian, values, _FEW), thorough=False)
        points, most = search.atoms(blocks, lagrangian, values)
    return search.search(rows, points, most)[2]


def _best_block(search: SureSearch, program: Program, relaxed: Solution) -> None:
    """Each action in turn, while what it is worth with lotteries beats the best so far."""
    alone, runner = replace(program, one_block=True), search.runner
    start = relaxed.multipliers.copy() if program.one_block and relaxed.multipliers else None
    blocks = BestFirst(alone, runner.watch, runner.options.tolerance, start)
    search.program = alone
    try:
        while contender := blocks.next_above(search.value):
            assert contender.multipliers is not None
            number = np.array([contender.contracts[0].block])
            bound = _searched(search, contender.multipliers, number)
            search.bound = max(search.bound, min(bound, blocks.pricer.values[number[0]]))
            blocks.pricer.values[number] = -np.inf
        search.bound = max(search.bound, blocks.pricer.values.max())
    finally:
        search.program = program


def _best_lottery(search: SureSearch, program: Program, relaxed: Solution) -> None:
    """The actions that the optimum with lotteries uses, and then all of them."""
    multipliers = relaxed.multipliers or Multipliers.zero(program)
    used = np.unique([contract.block for contract in [*relaxed.contracts, *search.contracts]])
    if len(used) > 1:
        _searched(search, multipliers, used)
    search.bound = -np.inf
    bound = _searched(search, multipliers, np.flatnonzero(~multipliers.impossible))
    search.bound = max(search.bound, bound)
