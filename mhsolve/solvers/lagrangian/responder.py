"""The maximiser of the whole Lagrangian, kept cheap from one iteration to the next.

Only a chosen block's incentive multipliers move, so their effect on each block's cells is stored,
and an iteration updates that block's share of it alone.
"""

from __future__ import annotations

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import Fault, NotApplicableError
from mhsolve.options import LagrangianOptions
from mhsolve.program.block import Block
from mhsolve.program.family import Family
from mhsolve.program.part import Part
from mhsolve.program.program import Multipliers, Program

_KEPT_MULTIPLIERS = 64  # per block, for the bound


class _Separable:
    """A part whose incentive multipliers only tilt the weight on the agent's one curve."""

    def __init__(self, family: Family, part: Part) -> None:
        self.part, blocks = part, (family.action, family.setting)
        self.reach, self.rows = part.reach[blocks], part.row[blocks]
        self.tilt = np.zeros(self.reach.shape)

    def maximise(self, weights: Floats) -> Floats:
        cell = weights[:, None] * self.reach
        cell += self.tilt
        self.x, self.curves = self.part.maximise(cell, self.rows, rough=True)
        cell *= self.curves
        return cell.reshape(len(cell), -1) @ np.ones(cell[0].size)

    def utilities(self, block: Block) -> Floats:
        return self.part.reach[:, block.setting, :, -1] @ self.curves[block.local, :, -1]

    def price(self, block: Block, mu: Floats, total: float) -> None:
        reach = self.part.reach[:, block.setting, :, -1]
        self.tilt[block.local, :, -1] = total * reach[block.action] - mu @ reach


class _Entangled:
    """A part where each action has its own curve, so that the multipliers' effect is a table."""

    def __init__(self, family: Family, part: Part) -> None:
        self.part, blocks = part, (family.action, family.setting)
        self.reach, self.rows = part.reach[blocks], part.row[blocks]
        if (size := self.reach.size * part.space.size) > limits.TABLE_ENTRIES:
            message = (
                f"with utility that is not separable it would store {size:,} numbers, past the "
                f"limit of {limits.TABLE_ENTRIES:,}. Use --method dw."
            )
            raise NotApplicableError([Fault("method lagrangian", message)])
        self.tables = np.stack([p.table[self.rows[..., t]] for t, p in enumerate(part.payoffs)], 2)
        self.tilt = np.zeros((*self.reach.shape[:2], part.space.size))

    def maximise(self, weights: Floats) -> Floats:
        values = ((weights[:, None] * self.reach)[:, :, None] @ self.tables)[:, :, 0] + self.tilt
        self.index = values.argmax(2)
        self.x = self.part.space.points(self.index)
        self.curves = np.take_along_axis(self.tables, self.index[:, :, None, None], 3)[..., 0]
        return np.take_along_axis(values, self.index[..., None], 2).sum((1, 2))

    def utilities(self, block: Block) -> Floats:
        part, k = self.part, block.setting
        curves = part.payoffs[-1].table[part.row[:, k, :, -1], self.index[block.local]]
        return (part.reach[:, k, :, -1] * curves).sum(1)

    def price(self, block: Block, mu: Floats, total: float) -> None:
        part, k, weights = self.part, block.setting, -mu
        weights[block.action] += total
        used = np.flatnonzero(weights)
        reach = weights[used, None] * part.reach[used, k, :, -1]
        curves = part.payoffs[-1].table[part.row[used, k, :, -1]]
        self.tilt[block.local] = np.einsum("bq,bqn->qn", reach, curves)


class _FamilyState:
    def __init__(self, family: Family) -> None:
        self.family, self.base = family, family.base[family.action, family.setting]
        kinds = [_Separable if part.separable else _Entangled for part in family.parts]
        self.cells = [kind(family, part) for kind, part in zip(kinds, family.parts)]
        self.motivating = [cells for cells in self.cells if cells.part.motivates]
        self.offset = np.zeros(len(self.base))

    def values(self, prices: Floats) -> Floats:
        family = self.family
        weights = (prices[family.rows][:, None] @ family.coefficients)[:, 0]
        if len(weights) == 1:
            values = self.base @ weights[0] + self.offset
        else:
            weights = weights[family.setting]
            values = np.einsum("ns,ns->n", weights, self.base) + self.offset
        for cells in self.cells:
            values += cells.maximise(weights[:, cells.part.accounts])
        return values


class _Visited:
    """A block that has been chosen, with its multiplier on every action."""

    def __init__(self, program: Program, number: int, options: LagrangianOptions) -> None:
        block = self.block = program.block(number)
        family, self.times = block.family, 0
        self.mu, self.rate = np.zeros((2, len(family.p)))
        self.tempted = len(others := block.deviations()) > 0
        if not self.tempted:
            return
        self.mu[others] = options.incentive_start
        effort = family.base[:, block.setting, family.motive]
        self.effort = effort - effort[block.action]
        self.units = block.margin_units(program.margin_unit(block))
        if options.scaling == "auto" or family.positions is None:
            self.rate[others] = program.row_units[0] / program.capacity[0] / self.units[others] ** 2
        else:
            apart = family.positions[others] - family.positions[block.action]
            self.rate[others] = 1 / (apart**2).sum(1)


class Responder:
    def __init__(self, program: Program, options: LagrangianOptions) -> None:
        self.program, self.options = program, options
        self.states = {family: _FamilyState(family) for family in program.families}
        self.visited: dict[int, _Visited] = {}
        self.pools = [np.flatnonzero(program.pool == i) for i in range(len(program.capacity))]
        if options.incentive_start:
            for number in range(program.blocks):
                if (visited := self._visit(number)).tempted:
                    self._store(visited)

    def _visit(self, number: int) -> _Visited:
        if number not in self.visited:
            self.visited[number] = _Visited(self.program, number, self.options)
        return self.visited[number]

    def respond(self, prices: Floats) -> tuple[float, list[tuple[int, Floats]], Floats]:
        """The dual value, each pool's best block with its choices, and the rows' slack there."""
        program = self.program
        values = [state.values(prices) for state in self.states.values()]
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
            state, local = self.states[block.family], block.local
            totals = state.base[local].copy()
            for cells in state.cells:
                totals[cells.part.accounts] += (cells.reach[local] * cells.curves[local]).sum(0)
            slack[block.rows] += capacity * (block.coefficients @ totals)
            dual += capacity * value[number]
            chosen.append((number, np.concatenate([cells.x[local] for cells in state.cells])))
            self._chosen.append(visited)
        return dual, chosen, slack

    def punish(self, step: float, decay: float) -> None:
        """Move the chosen blocks' multipliers toward the deviations that would have paid."""
        for visited in self._chosen:
            block = visited.block
            if not visited.tempted:
                continue
            first, *rest = self.states[block.family].motivating
            utilities = sum((cells.utilities(block) for cells in rest), first.utilities(block))
            gains = utilities - utilities[block.action] + visited.effort
            size = step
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
        block, mu, total = visited.block, visited.mu, float(visited.mu.sum())
        state = self.states[block.family]
        state.offset[block.local] = -mu @ visited.effort
        for cells in state.motivating:
            cells.price(block, mu, total)

    def multipliers(self, prices: Floats) -> Multipliers:
        multipliers = Multipliers.zero(self.program, prices)
        for number, visited in self.visited.items():
            to = np.argsort(-visited.mu)[:_KEPT_MULTIPLIERS]
            multipliers.store(np.array([number]), to[None], visited.mu[to][None])
        return multipliers
