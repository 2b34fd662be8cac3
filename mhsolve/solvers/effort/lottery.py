"""A lottery over recommendations, by Dantzig-Wolfe: the search over actions is its pricing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram, distinct_rows
from mhsolve.solvers.decomposition.master import Master
from mhsolve.solvers.effort.node import Node
from mhsolve.solvers.effort.prices import with_free_prices
from mhsolve.solvers.effort.search import Search

_MOST_ROUNDS = 60
_SAME_ACTION = 1e-3  # of a range: a lottery between nearer actions may only stand in for one


class Mixture:
    """The best lottery over some settled nodes, and the prices of the coupling rows."""

    def __init__(self, search: Search, columns: list[Node]) -> None:
        program, self.columns = search.program, columns
        duals = Duals.joined([node.duals for node in columns])
        places, self._block = distinct_rows(np.column_stack([duals.at, duals.setting]))
        self._told, self._setting = places[:, :-1], places[:, -1].astype(int)
        slate = program.slate(self._told, self._setting, self._told[:0])
        own = replace(slate.program, one_block=False, sure_choice=False, schedule=None).centred
        self._master = master = Master(own, search.watch)
        contracts = [node.choice.contracts[0] for node in columns]
        master.add([c._replace(block=b) for c, b in zip(contracts, self._block.tolist())])
        master.solve()
        self.is_feasible, self.prices = master.lp.feasible, master.prices()
        self.value = master.objective + slate.lift
        self._own, self._lift = own, slate.lift

    def floor(self, prices: Floats) -> float:
        """What a new column must beat at these prices."""
        best = self._master.floors(prices)[0] - prices @ self._own.target
        return float(best + prices[0] * self._lift)

    @property
    def choice(self) -> Choice:
        contracts, masses = self._master.mixture(self._master.shares)
        blocks = [contract.block for contract in contracts]
        return Choice(self._told[blocks], self._setting[blocks], contracts, masses)


def _priced(search: Search, choice: Choice) -> Choice:
    """With the multipliers of the nearest nodes, which have the prices that closed the gap."""
    known = Duals.joined([node.duals for node in search.nodes if node.ray is None])
    apart = (abs(choice.told[:, None] - known.at) / search.program.actions.width).sum(2)
    nearest = np.where(choice.setting[:, None] == known.setting, apart, np.inf).argmin(1)
    shadow = known[nearest].placed(choice.told, choice.setting)
    return with_free_prices(search, choice._replace(shadow=shadow))


def best_lottery(search: Search, single: Choice | None, value: float, most: int) -> Choice | None:
    """`single` is the best recommendation alone. It stands if nothing beats it at its prices."""
    prices, floor = search.program.outline.starting_prices, value
    if single is not None and single.shadow is not None:
        prices = single.shadow.prices[0]
    mixture: Mixture | None = None
    for _ in range(_MOST_ROUNDS):
        search.watch.work["round"] += 1
        if any(_depends_on_other(node, prices) for node in search.nodes):
            search.reprice(prices)
        search.alone = False
        best = search.run(most, floor)
        if best is None or best.value <= floor + 2 * search.accuracy * bool(prices[0]):
            break
        earlier, mixture = mixture, Mixture(search, search.columns)
        if earlier is not None and np.array_equal(earlier.prices, mixture.prices):
            break
        prices = mixture.prices
        # In phase one the floor is below 0, and any bound that is shows that nothing is feasible.
        floor = mixture.floor(prices) / (1 if prices[0] else 2)
    if mixture is None or not mixture.is_feasible:
        return single
    if single is not None and value >= mixture.value - 3 * search.accuracy:
        return _priced(search, single)
    return _priced(search, mixture.choice)


def _depends_on_other(node: Node, prices: Floats) -> bool:
    return bool((node.duals.prices != prices).any() or (node.ray and node.ray.prices.any()))


def gathered(program: EffortProgram, choice: Choice) -> Duals | None:
    """Multipliers at the mean of each group of nearly equal actions, if there is such a group."""
    assert choice.shadow is not None
    apart = (abs(choice.told[:, None] - choice.told) / program.actions.width).max(2)
    on_grids = ~program.actions.continuous
    same = (choice.told[:, None, on_grids] == choice.told[:, on_grids]).all(2)
    near = (apart < _SAME_ACTION) & same & (choice.setting[:, None] == choice.setting)
    groups = np.unique(near, axis=0) * choice.masses
    is_plain = not program.outline.continuous or all(own.is_sure for own in choice.contracts)
    if len(groups) == len(choice.masses) and is_plain:
        return None
    members = np.tile(np.arange(len(choice.masses)), (len(groups), 1))
    return choice.shadow.mixed(members, groups / groups.sum(1, keepdims=True))
