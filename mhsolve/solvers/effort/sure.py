"""Sure pay from a grid. Only a few actions can then be implemented, so pay is chosen first.

Each schedule is valued at the action that the agent would take under it. All are tried if they are
few. Otherwise the search changes the pay after one or two outputs at a time.
"""

from __future__ import annotations

import itertools

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.effort.program import Choice
from mhsolve.solvers.effort.session import Session

_MOST_SCHEDULES = 30_000  # valued in one step
_MOST_STEPS = 200
_CHECKED = 40  # of the schedules that look best on a scan of the actions
_HALVINGS = 55
_SHORTFALL = 1e3  # the charge for missing a coupling row, in the rows' units


class _Schedules:
    """Values schedules, as indices (n, outputs) of the grid, on a scan of the actions."""

    def __init__(self, session: Session, setting: int) -> None:
        program, self.setting = session.program, setting
        self.program, self.points = program.on_grid(
            len(program.actions.scan_axes[0]) // 2 + 1 if len(program.actions.ranges) == 1 else 17
        )
        self.family = family = self.program.families[0]
        (self.part,), self.hidden = family.parts, program.hidden
        self.allowed = np.isin(
            np.arange(len(self.points)), family.action[family.setting == setting]
        )

    def _account(self, term: int, index: Ints) -> Floats:
        """(n, actions)."""
        part, k = self.part, self.setting
        table, weight = part.payoffs[term].table, part.weight[:, k, :, term]
        variant = part.variant[:, k, :, term]
        if (variant == variant[0]).all():
            return table[variant[0], index] @ weight.T
        each = (table[variant[:, q], index[:, q, None]] * w for q, w in enumerate(weight.T))
        return sum(each, np.zeros(1))

    def merits(self, index: Ints) -> tuple[Floats, Ints]:
        """Each schedule's objective less a charge for what it misses, and the action taken."""
        program, family, k = self.program, self.family, self.setting
        accounts = np.tile(family.base[:, k], (len(index), 1, 1))
        for term, account in enumerate(self.part.accounts.tolist()):
            accounts[..., account] += self._account(term, index)
        rows = (accounts @ family.coefficients[k].T - program.target) / program.row_units
        missed = np.where(program.equal, abs(rows), -rows)[..., 1:].clip(0).sum(2)
        merit = np.where(self.allowed, rows[..., 0] - _SHORTFALL * missed, -np.inf)
        taken = (accounts[..., self.part.accounts[-1]] if self.hidden else merit).argmax(1)
        return merit[np.arange(len(index)), taken], taken

    def ranked(self, index: Ints) -> tuple[Floats, Ints, Ints]:
        """The best few, first to last: their merits, their actions and themselves."""
        size = max(1, 500_000 // len(self.points))
        pieces = [self.merits(index[i : i + size]) for i in range(0, len(index), size)]
        merit, taken = map(np.concatenate, zip(*pieces))
        order = np.argsort(-merit, kind="stable")[:_CHECKED]
        return merit[order], taken[order], index[order]


def _neighbours(index: Ints, size: int) -> Ints:
    """The schedule, and those that differ by a few steps at one output or by one at two."""
    outputs, unit = len(index), np.eye(len(index), dtype=int)
    moves = [0 * unit[:1], *(step * unit for step in (-3, -2, -1, 1, 2, 3))]
    moves += [step * np.triu(np.ones_like(unit)) for step in (-1, 1)]
    if 2 * outputs**2 <= _MOST_SCHEDULES:
        first, second = np.triu_indices(outputs, 1)
        moves += [s * unit[first] + t * unit[second] for s in (-1, 1) for t in (-1, 1)]
    return (index + np.vstack(moves)).clip(0, size - 1)


def _taken(session: Session, choice: Choice) -> Choice:
    """The choice with the action that the agent likes best, found to the last bit."""
    program, actions = session.program, session.program.actions
    report = session.audited(choice)
    if report is None or not report.temptations or not len(actions.free):
        return choice
    offer, stake = report.slate.offer(report.solution.contracts[0]), report.stake(0)
    told = np.vstack([report.temptations[0].points, choice.told])[0]
    for axis in np.tile(actions.ranges, 1 if len(actions.ranges) == 1 else 8).tolist():
        reach = actions.width[axis] / 100
        low, high = (
            max(told[axis] - reach, actions.low[axis]),
            min(told[axis] + reach, actions.high[axis]),
        )
        ends = low, high
        for _ in range(_HALVINGS):
            told[axis] = (low + high) / 2
            rising = program.agent.slope(offer, told, axis, stake)[0] > 0
            low, high = (told[axis], high) if rising else (low, told[axis])
        stops = np.append(ends, actions.corners[axis])
        if abs(stops - told[axis]).min() < actions.beside(axis):
            told[axis] = stops[abs(stops - told[axis]).argmin()]
    return choice._replace(told=told[None])


def search_schedules(session: Session, start: Choice) -> None:
    """Offer the session the best schedules in the setting of `start`'s likeliest contract."""
    likeliest = int(start.masses.argmax())
    setting, contract = start.setting[[likeliest]], start.contracts[likeliest]
    schedules = _Schedules(session, int(setting[0]))
    space, outputs = schedules.part.space, schedules.family.p.shape[2]
    if space.size**outputs <= _MOST_SCHEDULES:
        found = schedules.ranked(
            np.array(list(itertools.product(range(space.size), repeat=outputs)))
        )
    else:
        mean = np.bincount(contract.cell, contract.share * space.index(contract.x), outputs)
        found = schedules.ranked(
            np.array([np.ceil(mean), mean.round()], int).clip(0, space.size - 1)
        )
        for _ in range(_MOST_STEPS):
            session.watch.check()
            merit, found = found[0][0], schedules.ranked(_neighbours(found[2][0], space.size))
            if not found[0][0] > merit:
                break
    for taken, index in zip(found[1], found[2]):
        session.watch.check()
        sure = Contract(0, np.arange(outputs), space.points(index), np.ones(outputs))
        session.offer(
            _taken(session, Choice(schedules.points[[taken]], setting, [sure], np.ones(1)))
        )
