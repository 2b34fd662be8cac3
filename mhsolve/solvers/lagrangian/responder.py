"""The maximiser of the whole Lagrangian, kept cheap from one iteration to the next.

Only a chosen block's local multipliers move. So their share of each block's Lagrangian is stored,
and an iteration updates that block's alone.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.options import LagrangianOptions
from mhsolve.program.block import Block
from mhsolve.program.family import Family, Lagrangian
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers

_KEPT_MULTIPLIERS = 64  # per block, for the bound
_KEPT_WEIGHTS = 2_000_000  # of the rows of the blocks that were chosen last


class _FamilyState:
    def __init__(self, family: Family) -> None:
        self.family, self.blocks = family, np.arange(len(family.action))
        self.base = family.base[family.action, family.setting]
        self.weights = [part.weight[family.action, family.setting] for part in family.parts]
        self.local = family.lagrangian(self.blocks, 0 * self.base)  # the local rows' share
        # Rows that bring further curves cannot be summed in advance, so theirs are kept instead.
        self.multipliers = Multipliers.unpriced(len(self.blocks), np.zeros(0))
        size = family.local.count * sum(weights[0].size for weights in self.weights)
        self._written = lru_cache(1 + _KEPT_WEIGHTS // (size + 1))(self._write)

    def respond(self, prices: Floats) -> Floats:
        family, local = self.family, self.local
        if len(family.coupling) == 1:
            worth = prices[family.coupling] @ family.coefficients[0]
        else:
            worth = family.weights(self.blocks, prices)
        if family.local.own_curves:
            cells = [
                worth[:, None, part.accounts] * weight + stored
                for part, weight, stored in zip(family.parts, self.weights, local.weights)
            ]
            constant = (worth[:, None] @ self.base[..., None])[:, 0, 0] + local.constant
            lagrangian = Lagrangian(family.parts, constant, cells, local.variants)
        else:
            own = self.multipliers
            lagrangian = family.lagrangian(self.blocks, worth + 0 * self.base, own.rows, own.mu)
        self.response = lagrangian.maximise(rough=True)
        return self.response.value

    def totals(self, block: Block) -> Floats:
        totals = self.base[block.local].copy()
        for part, weight, curves in zip(self.family.parts, self.weights, self.response.curves):
            own = curves[block.local, :, : len(part.accounts)]
            totals[part.accounts] += (weight[block.local] * own).sum(0)
        return totals

    def slack(self, block: Block, rows: Ints) -> Floats:
        """Of all the block's local rows, at its response."""
        if not self.family.local.own_curves:
            return block.slack(block.contract(self.response, block.local))[rows]
        slack, weights = self._written(block)
        for on_cells, curves in zip(weights, self.response.curves):
            slack = slack + curves[block.local].ravel() @ on_cells
        return slack

    def store(self, block: Block, rows: Ints, mu: Floats) -> None:
        if not self.family.local.own_curves:
            self.multipliers.store_one(block.local, rows[mu > 0], mu[mu > 0])
            return
        constants, weights = self._written(block)
        self.local.constant[block.local] = mu @ constants
        for stored, on_cells in zip(self.local.weights, weights):
            stored[block.local].flat = on_cells @ mu

    def _write(self, block: Block) -> tuple[Floats, list[Floats]]:
        """The rows' constants, and in each part their weights (outputs × curves, rows)."""
        rows = block.local_rows()
        constants, weights = block.row_weights(rows)
        return constants, [w.reshape(len(rows), -1).T.copy() for w in weights]


class _Visited:
    """A block that has been chosen, with a multiplier on each of its local rows."""

    def __init__(self, program: Program, number: int, options: LagrangianOptions) -> None:
        block = self.block = program.block(number)
        family, self.times, self.rows = block.family, 0, block.local_rows()
        self.mu = np.full(len(self.rows), options.incentive_start)
        self.units = program.local_units(block, self.rows)
        self.rate = program.row_units[0] / program.capacity[0] / self.units**2
        if options.scaling == "distance" and family.obedience and family.positions is not None:
            deviation = self.rows < family.obedience.count
            apart = family.positions[self.rows[deviation]] - family.positions[block.action]
            self.rate[deviation] = 1 / (apart**2).sum(1)


class Responder:
    def __init__(self, program: Program, options: LagrangianOptions) -> None:
        self.program, self.options = program, options
        self.states = {f: _FamilyState(f) for f in program.families if len(f.action)}
        self.visited: dict[int, _Visited] = {}
        self.pools = [np.flatnonzero(program.pool == i) for i in range(len(program.capacity))]
        if options.incentive_start:
            for number in range(program.blocks):
                self._store(self._visit(number))

    def _visit(self, number: int) -> _Visited:
        if number not in self.visited:
            self.visited[number] = _Visited(self.program, number, self.options)
        return self.visited[number]

    def respond(self, prices: Floats) -> tuple[float, list[tuple[int, Floats]], Floats]:
        """The dual value, each pool's best block with its choices, and the rows' slack there."""
        program = self.program
        values = [state.respond(prices) for state in self.states.values()]
        value = values[0] if len(values) == 1 else np.concatenate(values)
        slack, dual = -program.target, -float(prices @ program.target)
        self._chosen, chosen = [], []
        for capacity, members in zip(program.capacity.tolist(), self.pools):
            number = int(
                value.argmax() if len(self.pools) == 1 else members[value[members].argmax()]
            )
            if not program.filled and value[number] <= 0:
                continue
            visited = self._visit(number)
            block = visited.block
            state = self.states[block.family]
            slack[block.coupling] += capacity * (block.coefficients @ state.totals(block))
            dual += capacity * value[number]
            chosen.append(
                (number, np.concatenate([x[block.local] for x in state.response.choices]))
            )
            self._chosen.append(visited)
        return dual, chosen, slack

    def punish(self, step: float, decay: float) -> None:
        """Raise the chosen blocks' multipliers on the local rows that their choices violate."""
        for visited in self._chosen:
            if not len(visited.rows):
                continue
            block, size = visited.block, step
            gains = -self.states[block.family].slack(block, visited.rows)
            if self.options.scaling == "auto":
                # A block learns only when chosen, so its steps shrink with its own visits. The
                # rows that move overlap, and share one step.
                visited.times += 1
                gains = np.clip(gains, -visited.units, visited.units)
                moving = np.count_nonzero((gains > 0) | (visited.mu > 0))
                size = 4 * self.options.step * visited.times**-decay / max(moving, 1)
            visited.mu = np.maximum(visited.mu + size * visited.rate * gains, 0)
            self._store(visited)

    def _store(self, visited: _Visited) -> None:
        if len(visited.rows):
            self.states[visited.block.family].store(visited.block, visited.rows, visited.mu)

    def multipliers(self, prices: Floats) -> Multipliers:
        multipliers = Multipliers.zero(self.program, prices)
        for number, visited in self.visited.items():
            largest = np.argsort(-visited.mu)[:_KEPT_MULTIPLIERS]
            multipliers.store_one(number, visited.rows[largest], visited.mu[largest])
        return multipliers
