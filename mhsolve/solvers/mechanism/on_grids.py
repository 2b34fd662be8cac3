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
from mhsolve.solvers.runner import Runner
from mhsolve.solvers.whole_numbers.search import SureSearch
from mhsolve.watch import Stopped, Watch

_WHOLE = 1_000_000  # nonzeros. In a larger program, rows join as they are violated.


def best_sure(mechanism: Mechanism, method: str, relaxed: Menu, runner: Runner) -> Outcome[Menu]:
    program, menu, (prices,) = mechanism.program, replace(relaxed), relaxed.proofs
    assert isinstance(prices, Prices)
    one_each = not program.one_block or len(menu.contracts) <= mechanism.types
    if one_each and all(contract.is_sure for contract in menu.contracts):
        return runner.certify(method, mechanism, menu)

    search, held = SureSearch(program, runner, partial(audit, mechanism)), Held(mechanism)
    held.take(everything(mechanism) if whole_size(mechanism) <= _WHOLE else Keys.priced(prices))
    every = np.arange(program.blocks)
    priced = lagrangian(mechanism, prices)
    values = priced.maximise().value
    room = values - best_of_pools(mechanism, values, every >= 0)[program.pool]
    room += dual_bound(mechanism, prices, every >= 0)

    def searched(blocks: Ints) -> float:
        while True:
            points, most = search.atoms(blocks, priced.select(blocks), room[blocks])
            contracts, masses, bound = search.search(held.rows, points, most)
            if not contracts or held.take(held.violated(contracts, masses)) is None:
                return bound

    if flat := best_flat(mechanism):
        search.offer(flat, np.ones(len(flat)))
    try:
        searched(np.unique([contract.block for contract in menu.contracts]))
        search.bound = -np.inf
        bound = searched(every)
        search.bound = max(search.bound, bound)
        runner.watch.check()
    except Stopped:
        menu.stopped = True
    menu.shadow = _shadow(mechanism, search, runner)
    return search.outcome(method, mechanism, menu)


def _shadow(mechanism: Mechanism, search: SureSearch, runner: Runner) -> Prices:
    """The prices when pay is fixed, so that only the masses can move with a constraint."""
    own = Relaxation(np.ones(mechanism.program.blocks, bool), Prices.zero(mechanism))
    if len(search.contracts) <= mechanism.types:
        return own.prices
    master = Master(mechanism, runner.options, Watch())
    master.add_atoms(points_of(mechanism.outputs, search.contracts)[0])
    master.solve(own, new_atoms=False)
    return master.latest
