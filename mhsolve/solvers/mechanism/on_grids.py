"""A mechanism whose pay is on a grid and may not be random, from its optimum with lotteries."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mhsolve.arrays import Ints
from mhsolve.certificate.mechanism import audit, best_of_pools, dual_bound, lagrangian
from mhsolve.program.mechanism import Mechanism, Menu, Prices
from mhsolve.program.sparse import points_of
from mhsolve.solvers import Outcome
from mhsolve.solvers.mechanism.flat import best_flat
from mhsolve.solvers.mechanism.held import Held, Keys, everything
from mhsolve.solvers.mechanism.master import Master, Relaxation, whole_size
from mhsolve.solvers.mechanism.search import Search
from mhsolve.solvers.runner import Runner
from mhsolve.solvers.whole_numbers.search import SureSearch
from mhsolve.watch import Stopped, Watch

_FIRST_NODES = 30  # of the search for each type's action, where it only gives a start
_FEW = (3, 8)  # atoms in each cell, in the first searches
_WHOLE = 1_000_000  # nonzeros. In a larger program, rows join as they are violated.


def best_sure(mechanism: Mechanism, method: str, relaxed: Menu, runner: Runner) -> Outcome[Menu]:
    program, menu, (prices,) = mechanism.program, replace(relaxed), relaxed.proofs
    assert isinstance(prices, Prices)
    one_each = not program.one_block or len(menu.contracts) <= mechanism.types
    if one_each and all(contract.is_sure for contract in menu.contracts):
        return runner.certify(method, mechanism, menu)

    search = SureSearch(program, runner, partial(audit, mechanism))
    if flat := best_flat(mechanism):
        search.offer(flat, np.ones(len(flat)))
    try:
        # A good menu first: near the best that has one action for each type, and random pay.
        near = Search(
            mechanism.changed(sure_choice=False, one_block=True), runner.options, runner.watch
        )
        if (start := near.run(whole=False, patience=_FIRST_NODES)).shadow is not None:
            used = np.array([contract.block for contract in start.contracts])
            for few in _FEW:
                _searched(mechanism, search, start.shadow, used, few)
        search.bound = -np.inf
        bound = _searched(mechanism, search, prices, np.arange(program.blocks))
        search.bound = max(search.bound, bound)
        runner.watch.check()
    except Stopped:
        menu.stopped = True
    menu.shadow = _shadow(mechanism, search, runner)
    return search.outcome(method, mechanism, menu)


def _searched(
    mechanism: Mechanism, search: SureSearch, prices: Prices, blocks: Ints, few: int | None = None
) -> float:
    """Search among these blocks, and return a bound on what beats the best before."""
    pool, held = mechanism.program.pool, Held(mechanism)
    keys = everything(mechanism) if whole_size(mechanism) <= _WHOLE else Keys.priced(prices)
    held.take(keys.within(blocks))
    allowed, priced = np.isin(np.arange(len(pool)), blocks), lagrangian(mechanism, prices)
    values = priced.maximise().value
    room = values - best_of_pools(mechanism, values, allowed)[pool]
    room += dual_bound(mechanism, prices, allowed)
    while True:
        points, most = search.atoms(blocks, priced.select(blocks), room[blocks], few)
        contracts, masses, bound = search.search(held.rows, points, most, thorough=few is None)
        if not contracts or held.take(held.violated(contracts, masses)) is None:
            return bound


def _shadow(mechanism: Mechanism, search: SureSearch, runner: Runner) -> Prices:
    """The prices when pay is fixed, so that only the masses can move with a constraint."""
    own = Relaxation(np.ones(mechanism.program.blocks, bool), Prices.zero(mechanism))
    if len(search.contracts) <= mechanism.types:
        return own.prices
    master = Master(mechanism, runner.options, Watch())
    master.add_atoms(points_of(mechanism.outputs, search.contracts)[0])
    master.solve(own, new_atoms=False)
    return master.latest
