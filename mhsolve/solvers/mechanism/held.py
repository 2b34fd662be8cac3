"""Those of a mechanism's rows that a solver holds, and the ones that it should take in next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import perturbed
from mhsolve.program.block import NO_ROWS, Contract
from mhsolve.program.mechanism import REPORTS, Mechanism, Prices
from mhsolve.program.solution import Multipliers
from mhsolve.program.sparse import Rows, coupling_rows, every_local_row, local_rows, stacked
from mhsolve.tolerances import ROW_SLACK

NEIGHBOURS = np.array([-1, 1])
_CLAIMS_PER_ROUND = 3  # for each true type


class Keys(NamedTuple):
    """Names some rows."""

    local: Ints  # (n, 2): a block, and one of its local rows
    claims: Ints  # (n, 2)
    strategies: Ints  # (n, 3 + outputs)

    @classmethod
    def priced(cls, prices: Prices) -> Keys:
        own = prices.multipliers
        block, slot = own.mu.nonzero()
        return cls(
            np.column_stack([block, own.rows[block, slot]]), prices.claims, prices.strategies
        )

    def within(self, blocks: Ints) -> Keys:
        """Without the rows of other blocks."""
        local, strategies = (x[np.isin(x[:, 0], blocks)] for x in (self.local, self.strategies))
        return Keys(local, self.claims, strategies)


def deviations(mechanism: Mechanism, claims: Ints, steps: Ints) -> Ints:
    """After each claim and each recommendation, taking the action these many places from it."""
    if "action" not in mechanism.hidden:
        steps = steps[:0]
    claim, block = mechanism.blocks_of(claims[:, 1])
    action = mechanism.family.action[block, None] + steps
    i, j = np.nonzero((action >= 0) & (action < len(mechanism.part.p)) & (steps != 0))
    return mechanism.honest(block[i], claims[claim[i], 0], action[i, j])


def everything(mechanism: Mechanism) -> Keys:
    """Every row, but for the strategies that misreport output."""
    local = every_local_row(mechanism.program, np.arange(mechanism.program.blocks))
    claims, actions = mechanism.every_claim(), len(mechanism.part.p)
    strategies = deviations(mechanism, claims, np.arange(-actions, actions))
    return Keys(np.column_stack(local), claims, strategies)


class Held:
    """Rows are numbered as they come, after the objective and the program's coupling rows."""

    def __init__(self, mechanism: Mechanism) -> None:
        self.mechanism, self.rows = mechanism, coupling_rows(mechanism.program)
        self.keys = Keys.priced(Prices.zero(mechanism))
        self._numbers, self._seen = [NO_ROWS] * 3, [set[bytes]() for _ in range(3)]

    def take(self, keys: Keys) -> Rows | None:
        """Hold these too. Returns the rows that are new, if any is."""
        mechanism = self.mechanism
        new = Keys(*(unseen(lines, seen) for lines, seen in zip(keys, self._seen)))
        makers = (
            lambda local: local_rows(mechanism.program, *local.T),
            mechanism.claim_rows,
            mechanism.strategy_rows,
        )
        if not (groups := [make(lines) for make, lines in zip(makers, new) if len(lines)]):
            return None
        count, rows = len(self.rows.rhs), stacked(groups)
        for i, lines in enumerate(new):
            self._numbers[i] = np.append(self._numbers[i], count + np.arange(len(lines)))
            count += len(lines)
        self.keys, self.rows = (
            Keys(*map(np.vstack, zip(self.keys, new))),
            stacked([self.rows, rows]),
        )
        return rows

    def prices(self, duals: Floats, shrink: float = 0.0) -> Prices:
        """From a dual for every row. `shrink` is for steep programs, as in `bound.perturbed`."""
        program = self.mechanism.program
        coupling = duals[: len(program.rhs)]
        own = Multipliers.zero(
            program, perturbed(program, coupling, shrink) if shrink else coupling
        )
        (local, mu), claims, strategies = (
            (keys[duals[numbers] > 0], (1 - shrink) * duals[numbers][duals[numbers] > 0])
            for keys, numbers in zip(self.keys, self._numbers)
        )
        order = np.argsort(local[:, 0], kind="stable")
        block, row = local[order].T
        slot = np.arange(len(block)) - block.searchsorted(block)
        own.mu = np.zeros((program.blocks, slot.max(initial=-1) + 1))
        own.rows = own.mu.astype(int)
        own.rows[block, slot], own.mu[block, slot] = row, mu[order]
        return Prices(own, *claims, *strategies)

    def violated(self, contracts: list[Contract], masses: Floats) -> Keys:
        """Rows that these contracts violate. If there are none that are new, they are feasible."""
        mechanism, program = self.mechanism, self.mechanism.program
        local = [self.keys.local[:0]]
        for contract in contracts if mechanism.family.local.count else ():
            known = self.keys.local[self.keys.local[:, 0] == contract.block, 1]
            rows = program.most_violated(program.block(contract.block), contract, known)
            local.append(np.column_stack([np.full(len(rows), contract.block), rows]))

        owner, types = program.pool[[c.block for c in contracts]], mechanism.types
        obeying, best, strategies = mechanism.best_strategies(contracts)
        own, slack = (np.arange(len(owner)), owner), ROW_SLACK * mechanism.unit
        gains = np.zeros((types, types))  # (true, claimed)
        np.add.at(gains.T, owner, masses[:, None] * best)
        gains -= np.bincount(owner, masses * obeying[own], types)[:, None]
        paying = (gains > slack) & ~np.eye(types, dtype=bool) & ("type" in mechanism.hidden)
        held = np.zeros((types, types), bool)
        held[*self.keys.claims.T] = True
        # The nearest claims often rule out the farther ones.
        distance = np.where(paying & ~held, abs(np.subtract(*np.indices(gains.shape))), types)
        claims = paying & ~held & (distance.argsort(1).argsort(1) < _CLAIMS_PER_ROUND)
        wanted = (paying & (held | claims)).T[owner]
        wanted[own] = (strategies[own][:, REPORTS] != np.arange(mechanism.outputs)).any(1)
        chosen = strategies[wanted & (best - obeying > slack)]
        return Keys(np.vstack(local), np.argwhere(claims), chosen)

    def alike(self, keys: Keys) -> Keys:
        """With the nearest deviations after each claim, which are the likeliest to pay."""
        more = [keys.strategies, deviations(self.mechanism, keys.claims, NEIGHBOURS)]
        return keys._replace(strategies=np.vstack(more))


def unseen(lines: Ints, seen: set[bytes]) -> Ints:
    """The lines that are not among those seen, which they then join."""
    keys = np.ascontiguousarray(lines).view(f"V{lines.shape[1] * lines.itemsize}").ravel().tolist()
    new = {key: i for i, key in enumerate(keys) if key not in seen}
    seen.update(new)
    return lines[np.fromiter(new.values(), int)]
