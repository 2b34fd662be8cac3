"""The program, and the finite lottery programs that are cut from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.effort.actions import Actions, product
from mhsolve.program.effort.agent import Agent, Offer
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.rows.by_output import ByOutput
from mhsolve.program.rows.first_order import FirstOrder, Sides
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.solution import Multipliers, Solution

_FIRST_STEP = 1e-6  # of a range: the deviation that stands in for a slope that is not finite
_NEAR = 0.1  # of a range
_RIVALS = {1: 33, 2: 9, 3: 5}  # points along each range, by the number of ranges


class OpenDeviations(Obedience):
    """Obedience, where each recommendation has deviations of its own."""

    def __init__(self, parts: Sequence[Part], is_open: Flags) -> None:
        super().__init__(parts)
        self.is_open = is_open  # (recommendations, actions)

    def holds_in(self, a: Ints, k: Ints, rows: Ints) -> Flags:
        return self.is_open[a, rows]


@dataclass(frozen=True, eq=False)
class Slate:
    """The lottery program of n recommendations, which are its first n actions."""

    program: Program
    points: Floats  # (actions, dims)
    blocks: Ints  # (n,): each recommendation's, or −1 if an `always` test rules it out
    obedience: OpenDeviations | None  # None, like the next, if the action is observed
    first_order: FirstOrder | None
    lift: float  # by which its objective's level exceeds the outline's

    @cached_property
    def relaxed(self) -> Program:
        """With any pay and any lottery over it, and with each recommendation standing alone."""
        return replace(self.program, one_block=True, sure_choice=False, schedule=None).centred

    @property
    def deviation_rows(self) -> int:
        """How many local rows come before those that `Duals.mu` prices."""
        return len(self.points) if self.obedience else 0

    @cached_property
    def _row_sizes(self) -> Floats:
        """A row in the agent's curve is as large as that is, which differs between slates."""
        family = self.program.families[0]
        sizes = np.ones(family.local.count)
        for kind, start in zip(family.local.kinds, family.local.starts):
            if isinstance(kind, ByOutput) and kind.held is not kind.measure:
                sizes[start : start + kind.count] = family.parts[0].payoffs[-1].extent
        return sizes[self.deviation_rows :]

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        first = len(self.blocks)
        return {x.tobytes(): first + i for i, x in reversed(list(enumerate(self.points[first:])))}

    def rows_of(self, deviations: Floats) -> Ints:
        """The rows of some deviations (m, dims) that are among the slate's."""
        return np.array([self._numbers[x.tobytes()] for x in deviations], int)

    def multipliers(self, duals: Duals) -> Multipliers:
        """Of the blocks in order, from those of the recommendations. Each has its own prices."""
        family = self.program.families[0]
        duals = duals if self.blocks.min() >= 0 else duals[self.blocks >= 0]
        n, priced = len(duals), duals.nu > 0
        distinct, which = distinct_rows(duals.deviations[priced])
        nu = np.zeros((n, len(distinct)))
        np.add.at(nu, (priced.nonzero()[0], which), duals.nu[priced])
        used = np.flatnonzero(duals.mu.any(0))
        rows = np.tile(np.append(self.rows_of(distinct), self.deviation_rows + used), (n, 1))
        mu = np.hstack([nu, duals.mu[:, used] / self._row_sizes[used]])
        if mu.size:
            mu *= family.local.holds_in(family.action[:, None], family.setting[:, None], rows)
        multipliers = Multipliers.unpriced(n, self.program.objective_only)
        multipliers.own_prices = duals.prices
        multipliers.store(np.arange(n), rows, mu)
        return multipliers

    def duals(self, block: int, prices: Floats, rows: Ints, mu: Floats) -> Duals:
        """One block's multipliers, freed from the slate."""
        family, first = self.program.families[0], self.deviation_rows
        deviation, other = (rows < first) & (mu > 0), rows >= first
        dense = np.bincount(rows[other] - first, mu[other], len(self._row_sizes)) * self._row_sizes
        if self.first_order is not None:  # opposite rows cancel
            pairs = dense[: self.first_order.count].reshape(-1, 2)
            two_sided = self.first_order.sides.two_sided[family.action[block]]
            pairs -= (pairs.min(1) * two_sided)[:, None]
        told, setting = self.points[family.action[block], None], family.setting[block, None]
        priced = self.points[rows[deviation]][None], mu[deviation][None]
        return Duals(told, setting, prices[None], *priced, dense[None])

    def choice(self, solution: Solution) -> Choice:
        """A solution of its program, freed from the slate."""
        family, priced = self.program.families[0], solution.shadow or solution.multipliers
        blocks, shadow = [contract.block for contract in solution.contracts], None
        if priced is not None:
            shadow = Duals.joined(
                [self.duals(b, priced.prices_of(b), *priced.of(b)) for b in blocks]
            )
        told, setting = self.points[family.action[blocks]], family.setting[blocks]
        return Choice(told, setting, solution.contracts, solution.masses, shadow, solution.terms)

    def offer(self, contract: Contract) -> Offer:
        block = self.program.block(contract.block)
        return Offer(self.points[block.action], block.setting, block.atoms(contract)[0])


def distinct_rows(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points, and the place of each point among them."""
    if points.shape[1] == 1:
        distinct, which = np.unique(points[:, 0], return_inverse=True)
        return distinct[:, None], which
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    return distinct, which.ravel()


@dataclass(frozen=True, eq=False)
class EffortProgram:
    kind: ClassVar[str] = "effort"

    agent: Agent
    # The lottery program on some actions (n, dims), given the technology there.
    on_points: Callable[[Floats, Floats], Program]
    outline: Program  # that program on a few actions, which shows its class, its rows and its cells
    hidden: bool  # whether the action is
    measured_units: Floats | None = None  # of the accounts, in place of the outline's guess

    @property
    def actions(self) -> Actions:
        return self.agent.actions

    @property
    def settings(self) -> int:
        return len(self.outline.families[0].pool)

    @cached_property
    def units(self) -> Floats:
        if self.measured_units is not None:
            return self.measured_units
        return self.outline.units(self.outline.families[0])

    def mapped(self, change: Callable[[Program], Program]) -> EffortProgram:
        """The program with another objective, other coupling rows or another class."""

        def on_points(points: Floats, p: Floats) -> Program:
            return change(self.on_points(points, p))

        return replace(self, on_points=on_points, outline=change(self.outline))

    def turned(self, level: float) -> EffortProgram:
        """As `Program.turned`, with no row an equality."""
        return self.mapped(lambda own: replace(own.turned(level), equal=own.equal & False))

    @cached_property
    def rivals(self) -> tuple[Floats, Floats]:
        """The deviations that a solver rules out from the start, and the technology there."""
        actions = self.actions
        points = product(actions.lattice(_RIVALS.get(len(actions.ranges), 3)))
        return points, self.agent.technology(points)

    @cached_property
    def starts(self) -> tuple[Floats, Ints]:
        """The recommendations to try first, and their settings, which change slowest."""
        points = product(self.actions.start_axes)
        return np.tile(points, (self.settings, 1)), np.arange(self.settings).repeat(len(points))

    @property
    def size(self) -> dict[str, int]:
        each = self.outline.variables // max(self.outline.blocks, 1)
        return {"blocks": len(self.starts[1]), "variables": len(self.starts[1]) * each}

    @cached_property
    def slope_rows(self) -> int:
        return 2 * len(self.actions.ranges) if self.hidden else 0

    @cached_property
    def local_rows(self) -> int:
        """How many `Duals.mu` prices."""
        family = self.outline.families[0]
        deviations = family.obedience.count if family.obedience else 0
        return self.slope_rows + family.local.count - deviations

    @cached_property
    def is_separable(self) -> bool:
        """Whether the action leaves the curve of the agent's utility as it is."""
        return not self.outline.parts[0].payoffs[-1].curve.names & set(self.actions.names)

    @cached_property
    def _keeps_cells(self) -> bool:
        """Whether the outline's cells and their search serve at every action."""
        family, names = self.outline.families[0], set(self.actions.names)
        (part,) = family.parts
        constrained = part.region or family.averages or self.local_rows > self.slope_rows
        return not constrained and not any(names & x.curve.names for x in part.payoffs)

    def _program(self, points: Floats, p: Floats) -> Program:
        if self._keeps_cells:
            family = self.outline.families[0]
            (known,), context = family.parts, self.actions.columns(points, 3)
            payoffs = [moved for x in known.payoffs if (moved := x.under(context)) is not None]
            if len(payoffs) == len(known.payoffs):
                part = Part(p, payoffs, known.accounts.tolist(), known.motivates)
                part.cells = known.cells
                action, setting = np.divmod(np.arange(len(p) * self.settings), self.settings)
                family = replace(
                    family, p=p, parts=(part,), action=action, setting=setting, positions=points
                )
                return replace(self.outline, families=(family,))
        return self.on_points(points, p)

    def on_grid(self, count: int) -> tuple[Program, Floats]:
        """The plain lottery program with this many points along each range, and its actions."""
        actions = self.actions
        axes = actions.lattice(count)
        axes = [np.union1d(*pair) for pair in zip(axes, actions.recommendable(axes))]
        points = product(axes)
        program = self.on_points(points, self.agent.technology(points))
        family, wanted = program.families[0], np.ones(len(points), bool)
        for name, value in actions.required.items():
            wanted &= points[:, actions.names.index(name)] == value
        kept = wanted[family.action]
        family = replace(family, action=family.action[kept], setting=family.setting[kept])
        return replace(program, families=(family,)), points

    def slate(self, told: Floats, setting: Ints, deviations: Floats, rivals: bool = False) -> Slate:
        """Every recommendation (n, dims) must withstand every deviation (m, dims).

        With `rivals`, those of the program follow the deviations.
        """
        agent, n = self.agent, len(told)
        if not self.hidden:
            points = np.vstack([told, self.actions.low, self.actions.high])
            return self._with(self._program(points, agent.technology(points)), points, setting)
        space = self.outline.parts[0].space
        sides = Sides(agent, told, space.points(space.sample[::8]))
        sides.is_smooth &= self._has_marginal_utility(sides)
        rough = (sides.is_open & ~sides.is_smooth).nonzero()
        steps = told[rough[0]] + _FIRST_STEP * self.actions.width * sides.moves[rough[1]]
        others = [deviations, steps.clip(self.actions.low, self.actions.high)]
        first, count, brackets = n + len(deviations), n + len(deviations) + len(steps), None
        if not self.is_separable:
            pairs = sides.brackets(agent)
            distinct, which = distinct_rows(pairs.reshape(-1, told.shape[1]))
            others, brackets = [*others, distinct], count + which.reshape(pairs.shape[:3])
        points = np.concatenate([told, *others])
        p = sides.p if len(points) == n else np.vstack([sides.p, agent.technology(points[n:])])
        # On one point alone, a term in the action would be taken for a constant.
        more = slice(None) if rivals else [0, -1]
        last = len(points)
        points, p = (np.vstack([x, known[more]]) for x, known in zip((points, p), self.rivals))
        program = self._program(points, p)

        is_open = (told[:, None] != points).any(2)
        is_open[:, :n] = is_open[:, first : last if rivals else None] = False
        # A near one would only stand in for the first-order condition, whose price moves smoothly.
        is_open[:, last:] &= (abs(told[:, None] - points[last:]) / self.actions.width).max(
            2
        ) > _NEAR
        is_open[rough[0], np.arange(first, count)] = True
        parts = program.families[0].parts
        rows = OpenDeviations(parts, is_open), FirstOrder(parts, agent, sides, points, brackets)
        return self._with(program, points, setting, rows)

    def _has_marginal_utility(self, sides: Sides) -> Flags:
        """(n, rows): false where the slope of utility in the action is infinite at all pay."""
        space, agent = self.outline.parts[0].space, self.agent
        known = {name: x[..., :1] for name, x in agent.context.items()}
        known |= dict(zip(agent.choices, space.points(space.sample[::8]).T))
        found = np.empty(sides.is_open.shape, bool)
        for row, axis in enumerate(sides.axis.tolist()):
            marginal = agent.marginal[axis](known | self.actions.columns(sides.at[:, row], 3))
            found[:, row] = np.isfinite(marginal + np.zeros((1, 1, 1, 1))).any(3).all((1, 2))
        return found

    def _with(
        self,
        program: Program,
        points: Floats,
        setting: Ints,
        rows: tuple[OpenDeviations, FirstOrder] | tuple[()] = (),
    ) -> Slate:
        """Keep the blocks that were asked for, under these rows in place of plain obedience."""
        family = program.families[0]
        possible = np.zeros(family.p.shape[:2], bool)
        possible[family.action, family.setting] = True
        kept = possible[np.arange(len(setting)), setting]
        others = [kind for kind in family.kinds if not isinstance(kind, Obedience)]
        family = replace(
            family, action=np.flatnonzero(kept), setting=setting[kept], kinds=(*rows, *others)
        )
        blocks = np.where(kept, kept.cumsum() - 1, -1)
        program = replace(program, families=(family,), measured_units=(self.units,))
        lift = program.offset - self.outline.offset
        obedience, first_order = rows or (None, None)
        return Slate(program, points, blocks, obedience, first_order, lift)

    def slate_for(self, duals: Duals, more: Sequence[Floats] = (), rivals: bool = False) -> Slate:
        """With the deviations that these multipliers price, and some more."""
        deviations, _ = distinct_rows(np.concatenate([duals.deviations[duals.nu > 0], *more]))
        return self.slate(duals.at, duals.setting, deviations, rivals)


class Choice(NamedTuple):
    """A lottery over recommendations, with a contract for each."""

    told: Floats  # (n, dims)
    setting: Ints
    contracts: list[Contract]  # whose block numbers mean nothing
    masses: Floats
    shadow: Duals | None = None  # their multipliers
    terms: Floats | None = None  # of the schedule, if there is one


@dataclass
class EffortSolution:
    choice: Choice | None = None
    mesh: Mesh | None = None  # the multipliers that bound every action
    stopped: bool = False
    gave_up: bool = False
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
