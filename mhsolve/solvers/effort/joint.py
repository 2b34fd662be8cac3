"""The MPEC of one recommendation: the action and its pay, or the terms of its pay, by SQP at once.

The agent's choice enters as his first-order condition, and as a row for each distant deviation
that an earlier climb left paying. Slopes in the action are differences between nearby slates.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram, Slate
from mhsolve.solvers.backends import sqp
from mhsolve.solvers.effort.node import around_hills
from mhsolve.solvers.effort.session import Session
from mhsolve.solvers.hybrid.coordinates import Coordinates

_STEP = 1e-6  # of a range
_INSIDE = (
    1e-9  # of a range: how far the action stays from an end or a corner, where its rows differ
)
_MOST_ROUNDS = 15


class _Pay:
    """Free pay after each output. A lottery in a cell keeps its chances."""

    def __init__(self, slate: Slate, contract: Contract) -> None:
        block, self.contract = slate.program.block(0), contract
        (part,), q = block.family.parts, contract.cell
        chance = block.family.p[0, block.setting, q] * contract.share
        self._own = own = Coordinates(part, block.variants(part, q), contract.x, chance)
        self.start, self.low, self.high = own.start, own.low, own.high

    def choices(self, z: Floats, final: bool = False) -> Floats:
        return self._own.snapped(z) if final else self._own.choices(z)

    def chain(self, z: Floats, x: Floats, slopes: Floats) -> Floats:
        """The rows' slopes in z (z, rows), from those in each atom's choice (atoms, rows, d)."""
        moved = slopes[..., self._own.axes].swapaxes(1, 2) * self._own.slopes(x)[..., None]
        return moved.reshape(len(z), slopes.shape[1])

    def room(self, z: Floats) -> Floats:
        """Further rows, which keep pay in its range."""
        return np.zeros(0)

    def room_slopes(self, z: Floats) -> Floats:
        return np.zeros((len(z), 0))

    def terms(self, z: Floats) -> Floats | None:
        return None


class _Terms(_Pay):
    """Pay by the schedule."""

    def __init__(self, slate: Slate, contract: Contract, terms: Floats) -> None:
        block, self.contract = slate.program.block(0), contract
        assert slate.program.schedule is not None
        self.schedule, self.setting = slate.program.schedule, block.setting
        (part,), schedule = block.family.parts, slate.program.schedule
        self.box, self.width = block.box(part, contract.cell), part.space.width
        # A unit of each term moves pay by about its spread, but by no more than its bounds do.
        p, x = block.family.p[0, block.setting], contract.x
        spread = p @ abs(x - p @ x) + abs(p @ x) / 4 + 1e-3 * self.width
        effect = np.einsum("q,qdt,d->t", p, abs(schedule.slopes(self.setting, terms)), 1 / spread)
        span = np.where(schedule.high > schedule.low, schedule.high - schedule.low, 1.0)
        self.scale = np.minimum(span, 1 / effect)
        self.start, self.low, self.high = (
            np.array([terms, schedule.low, schedule.high]) / self.scale
        )

    def terms(self, z: Floats) -> Floats:
        return (z * self.scale).clip(self.schedule.low, self.schedule.high)

    def choices(self, z: Floats, final: bool = False) -> Floats:
        return self.schedule.choices(self.setting, self.terms(z)).clip(*self.box)

    def chain(self, z: Floats, x: Floats, slopes: Floats) -> Floats:
        own = self.schedule.slopes(self.setting, self.terms(z)) * self.scale
        return np.einsum("qrd,qdt->tr", np.where(np.isfinite(slopes), slopes, 0.0), own)

    def room(self, z: Floats) -> Floats:
        x = self.schedule.choices(self.setting, self.terms(z))
        return (np.stack([x - self.box.low, self.box.high - x]) / self.width).ravel()

    def room_slopes(self, z: Floats) -> Floats:
        own = self.schedule.slopes(self.setting, self.terms(z)) * self.scale / self.width[:, None]
        return np.stack([own, -own]).reshape(-1, len(z)).T


class _Joint:
    """z is the moving actions, as shares of their ranges, and then the pay's variables."""

    def __init__(
        self, program: EffortProgram, start: Choice, deviations: Floats, moving: Ints
    ) -> None:
        self.program, self.start, self.deviations, self.moving = program, start, deviations, moving
        actions, self.told = program.actions, start.told[0].copy()
        limits = np.array([_piece(program, self.told, axis) for axis in moving]).reshape(-1, 2).T
        self.told[moving] = self.told[moving].clip(*limits)
        self.width, self.limits = actions.width[moving], limits
        self.slate = slate = self._slate(self.told[None])
        contract = start.contracts[0]._replace(block=0)
        pay = _Pay(slate, contract) if start.terms is None else _Terms(slate, contract, start.terms)
        self.pay, relaxed = pay, slate.relaxed

        # Of the rows that `_numbers` lists, those that hold; a slope that must be 0 has just one.
        kept = relaxed.families[0].local.holds_in(0, int(start.setting[0]), self._numbers(slate))
        equal = np.zeros(len(kept), bool)
        if slate.first_order is not None:
            pairs = len(deviations) + 2 * np.flatnonzero(slate.first_order.sides.two_sided[0])
            equal[pairs], kept[pairs + 1] = True, False
        self.kept, self.equal = kept, np.append(relaxed.equal, equal[kept])
        local = relaxed.local_units(relaxed.block(0), self._numbers(slate)[kept])
        self.units = np.append(relaxed.row_units, local)
        self.z = np.append(self.told[moving] / self.width, pay.start)
        low, high = (np.append(a / self.width, x) for a, x in zip(limits, (pay.low, pay.high)))
        equal = np.append(self.equal, np.zeros(len(pay.room(pay.start)), bool))
        self.smooth = sqp.SmoothProgram(self._rows, self._jacobian, equal, low, high)

    def _slate(self, told: Floats) -> Slate:
        return self.program.slate(told, self.start.setting.repeat(len(told)), self.deviations)

    def _numbers(self, slate: Slate) -> Ints:
        deviations = len(slate.blocks) + np.arange(len(self.deviations))
        return np.append(deviations, slate.deviation_rows + np.arange(self.program.local_rows))

    def _action(self, z: Floats) -> Floats:
        told = self.told.copy()
        told[self.moving] = (z[: len(self.moving)] * self.width).clip(*self.limits)
        return told

    def _values(self, slate: Slate, position: int, x: Floats) -> Floats:
        if slate.blocks[position] < 0:
            return np.full(len(self.units), np.nan)
        block = slate.relaxed.block(slate.blocks[position])
        totals = block.totals(self.pay.contract._replace(x=x), self._numbers(slate)[self.kept])
        coupling = block.coefficients @ totals[: block.accounts] - slate.relaxed.target
        coupling[0] += slate.lift
        return np.append(coupling, totals[block.accounts :]) / self.units

    def _rows(self, z: Floats) -> Floats:
        own = z[len(self.moving) :]
        slate = self._slate(self._action(z)[None]) if len(self.moving) else self.slate
        return np.append(self._values(slate, 0, self.pay.choices(own)), self.pay.room(own))

    def _jacobian(self, z: Floats) -> Floats:
        count, pay = len(self.moving), self.pay
        steps = _STEP * np.eye(count, len(z))
        told = np.array([self._action(at) for at in (z, *(z - steps), *(z + steps))])
        slate, x = self._slate(told), pay.choices(z[count:])
        found = np.zeros((len(z), len(self.smooth.equal)))
        if slate.blocks[0] < 0:
            return found.T
        for i, axis in enumerate(self.moving.tolist()):
            below, above = (self._values(slate, j, x) for j in (1 + i, 1 + count + i))
            step = (told[1 + count + i, axis] - told[1 + i, axis]) / self.width[i]
            found[i, : len(self.units)] = (above - below) / step
        block, (_, cell, _, share) = slate.relaxed.block(0), pay.contract
        entries = block.entries(cell, x, self._numbers(slate)[self.kept], 1) * share[:, None, None]
        slopes = pay.chain(z[count:], x, entries)
        slopes = np.hstack(
            [slopes[:, : block.accounts] @ block.coefficients.T, slopes[:, block.accounts :]]
        )
        found[count:] = np.hstack([slopes / self.units, pay.room_slopes(z[count:])])
        return found.T

    def choice(self, z: Floats, nu: Floats) -> Choice:
        told, own, rows = self._action(z)[None], z[len(self.moving) :], len(self.slate.relaxed.rhs)
        nu = nu[: len(self.units)] * self.units[0] / self.units
        prices = np.where(self.equal[:rows], nu[:rows], nu[:rows].clip(0))
        numbers, mu = self._numbers(self.slate)[self.kept], nu[rows:]
        is_other_side = self.equal[rows:] & (mu < 0)
        mu = np.where(is_other_side, -mu, mu.clip(0))
        shadow = self.slate.duals(0, prices, numbers + is_other_side, mu)
        contract = self.pay.contract._replace(x=self.pay.choices(own, final=True))
        setting = self.start.setting
        return Choice(
            told, setting, [contract], np.ones(1), shadow.placed(told, setting), self.pay.terms(own)
        )


def _stops(program: EffortProgram, axis: int) -> Floats:
    return np.union1d(program.actions.axes[axis], program.actions.corners[axis])


def _piece(program: EffortProgram, told: Floats, axis: int) -> tuple[float, float]:
    """The limits between which the formulas are smooth in one action."""
    stops = _stops(program, axis)
    above = int(np.clip(stops.searchsorted(told[axis]), 1, len(stops) - 1))
    low, high = stops[above - 1 : above + 1].tolist()
    margin = min(_INSIDE * program.actions.width[axis], (high - low) / 4)
    return low + margin, high - margin


def _on_stops(program: EffortProgram, choice: Choice) -> tuple[Choice, Ints]:
    """The choice with each action that is beside an end or a corner put on it; and the others."""
    told, actions, others = choice.told.copy(), program.actions, []
    for axis in actions.free.tolist():
        stops = _stops(program, axis)
        nearest = stops[abs(stops - told[0, axis]).argmin()]
        if abs(nearest - told[0, axis]) <= 10 * _INSIDE * actions.width[axis]:
            told[0, axis] = nearest
        else:
            others.append(axis)
    return choice._replace(told=told), np.array(others, int)


def climbs(session: Session, start: Choice) -> Iterator[Choice]:
    """Where SQP ends from one recommendation. The agent is easier to hold at an end of a range."""
    program, free = session.program, session.program.actions.free
    yield (end := _climb(session, start, free))
    seen = []
    for choice, moving in (_on_stops(program, own) for own in (end, start)):
        if len(moving) < len(free) and choice.told.tolist() not in seen:
            seen.append(choice.told.tolist())
            yield _climb(session, choice, moving)


def _climb(session: Session, choice: Choice, moving: Ints) -> Choice:
    program, deviations = session.program, choice.told[:0]
    if program.slate(choice.told, choice.setting, deviations).blocks[0] < 0:
        return choice
    if session.is_global:
        deviations = np.vstack([program.actions.low, program.actions.high])
        deviations = deviations[(deviations != choice.told).any(1)]
    tops = [deviations]
    for _ in range(_MOST_ROUNDS):
        session.watch.work["joint climb"] += 1
        joint = _Joint(program, choice, deviations, moving)
        choice = joint.choice(*sqp.maximise(joint.smooth, joint.z, session.watch))
        report, shadow = session.audited(choice), choice.shadow
        if report is None or not session.is_tempted(report):
            break
        if not report.local.passes(1e3 * session.tolerance):
            break
        assert isinstance(shadow, Duals)
        tops.append(report.temptations[0].points)
        near = around_hills(program.actions, shadow, tops[-1])
        deviations = np.unique(np.vstack([*tops, *near, shadow.deviations[0]]), axis=0)
    return choice
