"""Blocks with separable utility on a grid, solved side by side by the dual simplex method.

A cell's lottery is a position on the hull of (v, h), so a block is an LP in the hull's segments
with only its few binding rows. Each pivot is an exact line search on the dual, which passes any
number of segments at once. Every array has one *lane* for each LP, so that many LPs cost little
more than one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.hull import Line
from mhsolve.program.family import Family
from mhsolve.solvers.blocks.dual import SLACK
from mhsolve.watch import Watch

_MOST_PIVOTS = 500


@dataclass
class Lanes:
    """Where each LP ended. If it is `solved`, its cells stand `share` of the way past `vertex`."""

    value: Floats  # (n,): a bound, below the cutoff unless it is solved or the method failed
    solved: Flags
    unbounded: Flags  # the multipliers are then a ray along which the dual falls for ever
    prices: Floats  # (n, coupling rows)
    to: Ints  # (n, m)
    mu: Floats
    vertex: Ints  # (n, cells)
    share: Floats


class FrontierSimplex:
    """Maximise ledger[:, 0] · accounts, subject to the ledger's other rows and to obedience.

    Rows are kept in units of the objective. After the ledger's come slots for deviations, and a
    slot whose row is slack is reused. Each row has a basic variable: how far a cell has gone along
    a segment, or a row's slack. A row whose multiplier starts off zero has its slack pinned there.
    """

    _STATE = (
        "id",
        "a",
        "k",
        "cutoff",
        "on_v",
        "on_h",
        "constant",
        "nu",
        "natural",
        "to",
        "cell",
        "pinned",
        "vertex",
    )

    def __init__(
        self,
        family: Family,
        blocks: Ints,
        ledger: Floats,
        signed: Flags,
        unit: float,
        margin_unit: float,
    ) -> None:
        """`ledger` is (n, rows, accounts), every row of size `unit`. `signed` marks equalities."""
        self.family, self.hull, ledger = family, family.hull, ledger / unit
        self.unit, self.margin_unit = unit, margin_unit
        self.id = np.arange(len(blocks))
        self.a = family.action[blocks]
        self.k = family.setting[blocks]
        weights = [
            ledger[:, :, None, p.accounts] * p.reach[self.a, self.k, None] for p in family.parts
        ]
        joined = np.concatenate(weights, axis=2)
        self.on_h, self.on_v = joined[..., 0], joined[..., 1]  # (n, 1 + rows, cells)
        self.constant = (ledger @ family.base[self.a, self.k, :, None])[..., 0]
        self.coupling, self.signed = len(signed), signed

    @property
    def _applies(self) -> bool:
        """The upper hull is the frontier only while no cell can come to weigh h negatively."""
        return self.on_h.min() >= 0 and not self.on_h[:, 1:][:, self.signed].any()

    def solve(self, prices: Floats, to: Ints, mu: Floats, cutoff: Floats, watch: Watch) -> Lanes:
        """From these multipliers, stopping a lane once its value is down to its cutoff."""
        n, cells = len(to), self.on_v.shape[2]
        self.cutoff = cutoff / self.unit
        self.nu = prices
        self.natural = prices[:, :0]
        self.to = to[:, :0]
        self.cell = np.tile(-1 - np.arange(self.coupling), (n, 1))
        self.pinned = (prices != 0) | self.signed
        self._widen(to.shape[1] + 1)
        if to.size:
            lanes, slots = np.nonzero(mu > 0)
            self._load(lanes, slots, to[lanes, slots])
            self.nu[:, self.coupling : -1] = mu / self.natural[:, :-1] / self.unit
            self.pinned[:, self.coupling :] = self.nu[:, self.coupling :] > 0
        alpha, beta = self._weights()
        self.vertex = self.hull.locate(beta, alpha)
        self.ended = Lanes(
            np.full(n, np.inf),
            np.zeros(n, bool),
            np.zeros(n, bool),
            prices.copy(),
            to[:, :0],
            mu[:, :0],
            self.vertex.copy(),
            np.zeros((n, cells)),
        )
        try:
            for _ in range(_MOST_PIVOTS * self._applies):
                watch.check()
                if not self._iterate():
                    break
        except np.linalg.LinAlgError:
            pass  # the lanes that are left keep an infinite bound
        return self.ended

    def _widen(self, slots: int) -> None:
        """Add empty slots for deviations."""
        n, rows = self.nu.shape

        def extended(array: np.ndarray, fill: object) -> np.ndarray:
            wider = np.empty((n, array.shape[1] + slots, *array.shape[2:]), array.dtype)
            wider[:, :-slots], wider[:, -slots:] = array, fill
            return wider

        for name in ("on_v", "on_h", "constant", "nu", "pinned"):
            setattr(self, name, extended(getattr(self, name), 0))
        self.natural, self.to = extended(self.natural, 1), extended(self.to, self.a[:, None])
        self.cell = extended(self.cell, -1 - rows - np.arange(slots))
        self.signed = np.append(self.signed, np.zeros(slots, bool))

    def _load(self, lanes: Ints, slots: Ints, to: Ints) -> None:
        family, a, k, q = self.family, self.a[lanes], self.k[lanes], self.hull.outputs
        natural = 1 / family.margin_units(self.margin_unit, a, k, to)
        rows = 1 + self.coupling + slots
        self.to[lanes, slots], self.natural[lanes, slots] = to, natural
        effort = family.base[..., family.motive]
        self.constant[lanes, rows] = natural * (effort[a, k] - effort[to, k])
        for i, part in enumerate(family.parts):
            if part.motivates:
                reach = part.reach[..., -1]
                self.on_v[lanes, rows, i * q : (i + 1) * q] = natural[:, None] * (
                    reach[a, k] - reach[to, k]
                )

    def _weights(self) -> tuple[Floats, Floats]:
        nu = self.nu[:, None]
        return self.on_v[:, 0] + (nu @ self.on_v[:, 1:])[:, 0], self.on_h[:, 0] + (
            nu @ self.on_h[:, 1:]
        )[:, 0]

    def _iterate(self) -> bool:
        """Pivot, take in a violated row, or finish, as each lane needs. False once all are done."""
        hull, (n, count) = self.hull, self.nu.shape
        lanes, v = np.arange(n)[:, None], hull.v[self.vertex]
        rows = (
            self.constant
            + (self.on_v @ v[..., None] + self.on_h @ hull.h[self.vertex][..., None])[..., 0]
        )
        value = rows[:, 0] + (self.nu * rows[:, 1:]).sum(1)
        in_cell, cell = self.cell >= 0, np.maximum(self.cell, 0)
        segment = self.vertex[lanes, cell]
        moving = (
            self.on_v[lanes, 1:, cell] - hull.rate[segment][..., None] * self.on_h[lanes, 1:, cell]
        )
        columns = np.where(
            in_cell[..., None], moving, -1.0 * (self.cell[..., None] == -1 - np.arange(count))
        )
        inverse = np.linalg.inv(columns).swapaxes(1, 2)
        basic = -(inverse @ rows[:, 1:, None])[..., 0]
        room = np.where(in_cell, hull.length[segment], np.where(self.pinned, 0, np.inf))
        held = np.minimum(np.maximum(basic, 0), room)
        misses = abs(basic - held) * abs(columns).max(2)

        live = value > self.cutoff
        pivoting = live & (misses.max(1) > SLACK)
        solved = live & ~pivoting & np.isfinite(basic.sum(1))
        share = np.zeros(v.shape)
        if solved.any():
            lane, position = np.nonzero(in_cell)
            share[lane, cell[lane, position]] = (held / room)[lane, position]
            tempted = self._take_in(solved, v + share * hull.length[self.vertex])
            solved, live = solved & ~tempted, pivoting | tempted
        else:
            live = pivoting
        unbounded = np.zeros(n, bool)
        if len(some := pivoting.nonzero()[0]):
            leaving = misses[some].argmax(1)
            excess = (basic - held)[some, leaving]
            direction = np.zeros((len(some), self.nu.shape[1]))
            direction[:, :count] = inverse[some, leaving] * np.sign(excess)[:, None]
            unbounded[some] = self._pivot(some, leaving, excess, direction)
        return self._retire(~live | unbounded, value, solved, unbounded, share)

    def _take_in(self, feasible: Flags, v: Floats) -> Flags:
        """Load the deviation that pays most into a free slot, and say in which lanes one does."""
        family, tempted, (lanes,) = self.family, np.zeros(len(feasible), bool), feasible.nonzero()
        if not family.has_incentives:
            return tempted
        a, k, each = self.a[lanes], self.k[lanes], np.arange(len(lanes))
        gains = family.gains(a, k, v[lanes])
        gains[each[:, None], self.to[lanes]] = 0
        lane, to = (gains > 0).nonzero()
        if not len(lane):
            return tempted
        gains[lane, to] /= family.margin_units(self.margin_unit, a[lane], k[lane], to)
        to = gains.argmax(1)
        paying = gains[each, to] > SLACK
        lanes, to = lanes[paying], to[paying]
        slots = -1 - self.coupling - np.arange(self.to.shape[1])
        free = ((self.cell[lanes, :, None] == slots) & ~self.pinned[lanes, :, None]).any(1)
        if not free.any(1).all():
            self._widen(1)
            free = np.column_stack([free, np.ones(len(free), bool)])
        self._load(lanes, free.argmax(1), to)
        tempted[lanes] = True
        return tempted

    def _pivot(self, some: Ints, leaving: Ints, excess: Floats, direction: Floats) -> Flags:
        """Move the multipliers until the dual stops falling. True where it never does."""
        each, cell, vertex = np.arange(len(some)), self.cell[some], self.vertex[some]
        left = cell[each, leaving]
        vertex[each, np.maximum(left, 0)] += (left >= 0) & (excess > 0)
        staying = np.arange(cell.shape[1]) != leaving[:, None]
        lane, position = (staying & (cell < 0)).nonzero()
        direction[lane, -1 - cell[lane, position]] = 0
        limits = np.where((direction < 0) & ~self.signed, self.nu[some] / -direction, np.inf)
        row = limits.argmin(1)
        d_alpha, d_beta = (
            (direction[:, None] @ on[some, 1:])[:, 0] for on in (self.on_v, self.on_h)
        )
        lane, position = (staying & (cell >= 0)).nonzero()
        d_alpha[lane, cell[lane, position]] = d_beta[lane, cell[lane, position]] = 0
        alpha, beta = self._weights()
        line = Line(alpha[some], beta[some], d_alpha, d_beta, limits[each, row])
        step, entering = self.hull.search(line, vertex, abs(excess))

        unbounded = step == np.inf
        nu = np.where(unbounded[:, None], direction, self.nu[some] + step[:, None] * direction)
        nu[each, row] *= (entering >= 0) | unbounded
        self.nu[some], self.vertex[some] = np.where(self.signed, nu, np.maximum(nu, 0)), vertex
        self.cell[some, leaving] = np.where(entering >= 0, entering, -1 - row)
        self.pinned[some, leaving] = False
        return unbounded

    def _retire(
        self, done: Flags, value: Floats, solved: Flags, unbounded: Flags, share: Floats
    ) -> bool:
        if not done.any():
            return True
        ended, ids, width = self.ended, self.id[done], self.to.shape[1]
        if (extra := width - ended.to.shape[1]) > 0:
            padding = np.zeros((len(ended.to), extra), int)
            ended.to, ended.mu = np.hstack([ended.to, padding]), np.hstack([ended.mu, padding])
        ended.value[ids] = np.where(np.isnan(value) | unbounded, np.inf, value)[done] * self.unit
        ended.solved[ids], ended.unbounded[ids] = solved[done], unbounded[done]
        ended.prices[ids], ended.to[ids] = self.nu[done, : self.coupling], self.to[done]
        ended.mu[ids] = self.nu[done, self.coupling :] * self.natural[done] * self.unit
        ended.vertex[ids], ended.share[ids] = self.vertex[done], share[done]
        if done.all():
            return False
        for name in self._STATE:
            setattr(self, name, getattr(self, name)[~done])
        return True
