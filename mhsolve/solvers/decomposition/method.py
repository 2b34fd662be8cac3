"""`dw`: Dantzig-Wolfe decomposition, with a phase one and lazy pricing.

The master prices the coupling rows, and the blocks answer with contracts that improve it, until
their bounds show that none can. A short cut proposes a solution together with its prices: the best
contract of one block alone. A proposal is final only if pricing finds nothing better at its prices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.bound import perturbed
from mhsolve.errors import SolverError
from mhsolve.options import SolverOptions
from mhsolve.program.block import Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers.decomposition.best_first import BestFirst
from mhsolve.solvers.decomposition.master import Master
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.solvers.refinement.polish import merged
from mhsolve.tolerances import LARGER_PERTURBATIONS
from mhsolve.watch import Stopped, Watch

_LIKELY_RENT = 0.1  # of the spread of the agent's utility


class DantzigWolfe:
    """Its columns and multipliers carry over to programs that differ only in right-hand sides."""

    def __init__(self, program: Program, options: SolverOptions, watch: Watch) -> None:
        self.options, self.watch = options, watch
        self.pricer = Pricer(program, watch, options.tolerance)
        self._master: Master | None = None

    @property
    def master(self) -> Master:
        """It is not needed where the first proposal stands."""
        self._master = self._master or Master(self.program, self.watch)
        return self._master

    def solve(
        self, program: Program, seeds: Sequence[Contract] = (), start: Multipliers | None = None
    ) -> Solution:
        """`seeds` are columns that satisfy their local rows. Pricing begins at `start`."""
        self.program = self.pricer.program = program
        self._given = start
        if self._master is not None:
            self._master.retarget(program)
        self._best = Solution.empty()
        self._shares: Floats | None = None
        self._bound, self._witness = np.inf, Multipliers.zero(program)
        self._tried_alone: set[int] = set()
        self._rounds = 0
        try:
            solution = self._best_block() if program.one_block else self._best_lottery(seeds)
        except Stopped:
            solution = self._incumbent()
            solution.multipliers, solution.stopped = self._witness, True
        except SolverError:  # late columns can be so alike that they leave the master singular
            if not (solution := self._incumbent()).contracts:
                raise
            solution.multipliers = self._witness
        solution.iterations = self._rounds
        return solution

    def _best_block(self) -> Solution:
        search = BestFirst(self.program, self.watch, self.options.tolerance, self._given)
        self._witness = search.pricer.multipliers
        while search.step():
            self._best = search.leader
            self._count_round(f"bound {search.pricer.bound:.9g}")
        return self._finished(search.leader)

    def _best_lottery(self, seeds: Sequence[Contract]) -> Solution:
        pricer = self.pricer
        proposal = None if self._master and self._master.contracts else self._start()
        if proposal is not None and self._stands(proposal):
            return self._finished(proposal)
        master = self.master
        master.add(list(seeds))
        if self.program.filled and not master.contracts:
            return Solution.empty(pricer.multipliers.copy())
        while True:
            master.solve()
            if master.lp.feasible:
                self._shares = master.shares
            if not self._price(master.prices()) and not self._price_perturbed():
                break
            if master.lp.feasible and (proposal := self._propose()) and self._stands(proposal):
                return self._finished(proposal)
        if not master.lp.feasible:
            return Solution.empty(pricer.multipliers.copy())
        solution = replace(self._incumbent(), multipliers=self._witness)
        return self._finished(solution)

    def _start(self) -> Solution | None:
        """Give every pool a first column, proposing it if it is feasible alone."""
        program, pricer = self.program, self.pricer
        many_rows = np.count_nonzero(program.starting_prices) > 2
        unpriced = many_rows or _likely_slack(program)
        prices = program.objective_only if unpriced else program.starting_prices
        pricer.restart(self._given or replace(pricer.multipliers, prices=prices))
        prices = pricer.multipliers.prices
        unbounded = np.full(program.blocks, -np.inf)
        top = pricer.next_block(unbounded) if program.single_lottery else None
        if top is not None and (proposal := self._alone(top)):
            return proposal
        self.master.add(pricer.improving(self.master.floors(prices)))
        if program.steep and not program.families[0].local.count:
            self.master.add(self._moderate_contracts())
        return None

    def _moderate_contracts(self) -> list[Contract]:
        """For each pool a contract that no one hates. One worth −1e15 cannot fill a pool alone."""
        family = self.program.families[0]
        local = np.unique(family.pool[family.setting], return_index=True)[1]
        weights = np.tile(np.append(0, 1 / self.program.units(family)[1:]), (len(local), 1))
        response = family.lagrangian(local, weights).maximise()
        return [self.program.block(number).contract(response, i) for i, number in enumerate(local)]

    def _alone(self, block: int) -> Solution | None:
        self._tried_alone.add(block)
        answer = self.pricer.solve(block, np.full(self.program.blocks, -np.inf), alone=True)
        if answer.contract is None:
            return None
        multipliers = self.pricer.multipliers
        multipliers.store_one(block, answer.rows, answer.mu)
        multipliers.prices = answer.prices
        return Solution([answer.contract], np.ones(1), multipliers)

    def _propose(self) -> Solution | None:
        program, support = self.program, self.master.support()
        block = support[0].block if support else -1
        lone = len(support) > 1 and all(contract.block == block for contract in support)
        if program.single_lottery and lone and block not in self._tried_alone:
            return self._alone(block)
        return None

    def _price(self, prices: Floats) -> bool:
        """Add to the master whatever improves on it at these prices. False if nothing does."""
        contracts = self._improving(prices, self.master.floors(prices))
        return self.master.add(contracts)

    def _improving(self, prices: Floats, floors: Floats) -> list[Contract]:
        self._count_round(f"bound {self._bound:.9g}" if prices[0] else "phase one")
        pricer = self.pricer
        pricer.set_prices(prices)
        if not prices[0] and pricer.bound < -1e-9 * abs(prices) @ self.program.row_units:
            return []
        contracts = pricer.improving(floors)
        if prices[0] == 1 and (bound := pricer.bound) < self._bound:
            self._bound, self._witness = bound, pricer.multipliers.copy()
        return contracts

    def _price_perturbed(self) -> bool:
        """A choice worth −1e15 can win the pricing by a hair though the master cannot use it.

        If the bound is still open, price again with utility worth a little more.
        """
        program, prices, feasible = self.program, self.master.prices(), self.master.lp.feasible
        gap = self._bound - self.master.objective if feasible else self.pricer.bound
        if not program.steep or gap < 1e-10 * program.row_units[0] * feasible:
            return False
        for size in LARGER_PERTURBATIONS:
            raised = perturbed(program, prices, size)
            raised[0] = prices[0] or size
            if self._price(raised):
                return True
        self.pricer.set_prices(prices)
        return False

    def _stands(self, proposal: Solution) -> bool:
        """Whether the bound at its prices meets it. If not, the master gains what was found."""
        program, pricer, (contract,) = self.program, self.pricer, proposal.contracts
        self._best, self._shares, prices = proposal, None, pricer.multipliers.prices
        value = program.slack(proposal.contracts, proposal.masses)
        floor = prices @ (value + program.target)
        if self._master is not None:  # an older column may beat it
            floor = max(floor, self._master.floors(prices)[0])
        better = self._improving(prices, np.array([floor]))
        gap = max(floor - prices @ program.target, pricer.bound) - value[0]
        if better or gap > 20 * pricer.negligible(prices, value[0]):
            self.master.add([contract, *better])
            return False
        proposal.multipliers = pricer.multipliers.copy()
        return True

    def _count_round(self, state: str) -> None:
        self._rounds += 1
        self.watch.work["round"] += 1
        self.watch.check(f"dw: round {self._rounds}, {state}")
        if self._rounds > self.options.dw.max_rounds:
            raise Stopped

    def _incumbent(self) -> Solution:
        if self._shares is None:
            return self._best
        return Solution(*self.master.mixture(self._shares), None)

    def _finished(self, solution: Solution) -> Solution:
        """With continuous choices, make them exact and clear away lotteries between neighbours."""
        program = self.program
        exact = all(family.strictly_concave for family in program.families)
        if not program.continuous or not solution.contracts:
            return solution
        if exact and len(solution.contracts) == 1 and solution.contracts[0].is_sure:
            return solution
        return merged(program, solution, self.options.tolerance, self.watch)


def _likely_slack(program: Program) -> bool:
    """Whether the least pay all but meets participation, so that incentive rents will cover it."""
    if not program.single_lottery or len(program.rhs) < 2 or program.equal[1]:
        return False
    family = program.families[0]
    least = family.base.copy()
    for part in family.parts:
        least[..., part.accounts] += [payoff.table.min() for payoff in part.payoffs]
    assured = (least * family.coefficients[:, 1]).sum(2).max()
    return bool(program.target[1] - assured < _LIKELY_RENT * program.row_units[1])
