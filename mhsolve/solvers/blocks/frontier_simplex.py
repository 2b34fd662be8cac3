"""Many blocks' LPs, solved side by side by the dual simplex method.

A cell's lottery is a position on the hull of (v, h), so a block is an LP in the hull's segments
with only its few binding rows. Each pivot is an exact line search on the dual, which passes any
number of segments at once. The first axis of every array runs over the LPs, so that many cost
little more than one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.cells.hull import Line
from mhsolve.program.family import Family
from mhsolve.tolerances import ROW_SLACK
from mhsolve.watch import Watch

_MOST_PIVOTS = 500


@dataclass
class Batch:
    """Where each LP ended. If it is `solved`, its cells stand `share` of the way past `vertex`."""

    value: Floats  # (n,): a bound, below the cutoff unless it is solved or the method failed
    solved: Flags
    unbounded: Flags  # the multipliers are then a ray along which the dual falls for ever
    prices: Floats  # (n, coupling rows)
    rows: Ints  # (n, m)
    mu: Floats
    vertex: Ints  # (n, cells)
    share: Floats


class FrontierSimplex:
    """Maximise ledger[:, 0] · accounts, subject to the ledger's other rows and the local rows.

    Rows are kept in units of the objective. After the ledger's come slots for local rows, and a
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
        "rows",
        "first",
        "last",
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
        accounts: Floats,
    ) -> None:
        """`ledger` is (n, rows, accounts), every row of size `unit`. `signed` marks equalities.

        `accounts` are the accounts' natural sizes.
        """
        assert family.hull is not None
        self.family, self.hull, ledger = family, family.hull, ledger / unit
        self.unit, self.accounts = unit, accounts
        self.id = np.arange(len(blocks))
        self.a = family.action[blocks]
        self.k = family.setting[blocks]
        self.first, self.last = self.hull.ends([p.variant[self.a, self.k] for p in family.parts])
        weights = [
            ledger[:, :, None, p.accounts] * p.weight[self.a, self.k, None] for p in family.parts
        ]
        joined = np.concatenate(weights, axis=2)
        self.on_h, self.on_v = joined[..., 0], joined[..., 1]  # (n, 1 + rows, cells)
        self.constant = (ledger @ family.base[self.a, self.k, :, None])[..., 0]
        self.coupling, self.signed = len(signed), signed
        # The upper hull is the frontier only while no cell can come to weigh h negatively.
        self._on_upper_hull = self.on_h.min() >= 0 and not self.on_h[:, 1:][:, signed].any()

    def solve(self, prices: Floats, rows: Ints, mu: Floats, cutoff: Floats, watch: Watch) -> Batch:
        """From these multipliers, stopping an LP once its value is down to its cutoff."""
        n, cells = len(rows), self.on_v.shape[2]
        self.cutoff = cutoff / self.unit
        self.nu = prices
        self.natural = prices[:, :0]
        self.rows = rows[:, :0]
        self.cell = np.tile(-1 - np.arange(self.coupling), (n, 1))
        self.pinned = (prices != 0) | self.signed
        self._widen(rows.shape[1] + 1)
        if rows.size:
            lps, slots = np.nonzero(mu > 0)
            self._load(lps, slots, rows[lps, slots])
            self.nu[:, self.coupling : -1] = mu / self.natural[:, :-1] / self.unit
            self.pinned[:, self.coupling :] = self.nu[:, self.coupling :] > 0
        alpha, beta = self._weights()
        self.vertex = self.hull.locate(beta, alpha, self.first)
        self.ended = Batch(
            np.full(n, np.inf),
            np.zeros(n, bool),
            np.zeros(n, bool),
            prices.copy(),
            rows[:, :0],
            mu[:, :0],
            self.vertex.copy(),
            np.zeros((n, cells)),
        )
        try:
            for _ in range(_MOST_PIVOTS):
                watch.check()
                if not self._on_upper_hull or not self._iterate():
                    break
        except np.linalg.LinAlgError:
            pass  # the LPs that are left keep an infinite bound
        return self.ended

    def _widen(self, slots: int) -> None:
        """Add empty slots for local rows."""
        n, rows = self.nu.shape

        def extended(array: np.ndarray, fill: object) -> np.ndarray:
            wider = np.empty((n, array.shape[1] + slots, *array.shape[2:]), array.dtype)
            wider[:, :-slots], wider[:, -slots:] = array, fill
            return wider

        for name in ("on_v", "on_h", "constant", "nu", "pinned"):
            setattr(self, name, extended(getattr(self, name), 0))
        self.natural, self.rows = extended(self.natural, 1), extended(self.rows, 0)
        self.cell = extended(self.cell, -1 - rows - np.arange(slots))
        self.signed = np.append(self.signed, np.zeros(slots, bool))

    def _load(self, lps: Ints, slots: Ints, rows: Ints) -> None:
        local, a, k, q = self.family.local, self.a[lps], self.k[lps], self.hull.outputs
        natural = 1 / local.units(self.accounts, a, k, rows)
        weights = np.zeros((2, len(lps), self.on_v.shape[2]))  # on h, and on v
        for term in local.terms(a, k, rows):
            weights[term.curve, :, term.part * q : (term.part + 1) * q] += term.spread(q).weight
        at = lps, 1 + self.coupling + slots
        self.rows[lps, slots], self.natural[lps, slots] = rows, natural
        self.constant[at] = natural * local.constants(a, k, rows)
        self.on_h[at], self.on_v[at] = natural[:, None] * weights
        self._on_upper_hull &= weights[0].min(initial=0) >= 0

    def _weights(self) -> tuple[Floats, Floats]:
        nu = self.nu[:, None]
        return self.on_v[:, 0] + (nu @ self.on_v[:, 1:])[:, 0], self.on_h[:, 0] + (
            nu @ self.on_h[:, 1:]
        )[:, 0]

    def _iterate(self) -> bool:
        """Pivot, take in a violated row, or finish, as each LP needs. False once all are done."""
        hull, (n, count) = self.hull, self.nu.shape
        lps, v = np.arange(n)[:, None], hull.v[self.vertex]
        rows = (
            self.constant
            + (self.on_v @ v[..., None] + self.on_h @ hull.h[self.vertex][..., None])[..., 0]
        )
        value = rows[:, 0] + (self.nu * rows[:, 1:]).sum(1)
        in_cell, cell = self.cell >= 0, np.maximum(self.cell, 0)
        segment = self.vertex[lps, cell]
        moving = self.on_v[lps, 1:, cell] - hull.rate[segment][..., None] * self.on_h[lps, 1:, cell]
        columns = np.where(
            in_cell[..., None], moving, -1.0 * (self.cell[..., None] == -1 - np.arange(count))
        )
        inverse = np.linalg.inv(columns).swapaxes(1, 2)
        basic = -(inverse @ rows[:, 1:, None])[..., 0]
        room = np.where(in_cell, hull.length[segment], np.where(self.pinned, 0, np.inf))
        held = np.minimum(np.maximum(basic, 0), room)
        misses = abs(basic - held) * abs(columns).max(2)

        live = value > self.cutoff
        pivoting = live & (misses.max(1) > ROW_SLACK)
        solved = live & ~pivoting & np.isfinite(basic.sum(1))
        share = np.zeros(v.shape)
        if solved.any():
            lp, position = np.nonzero(in_cell)
            share[lp, cell[lp, position]] = (held / room)[lp, position]
            violating = self._take_in(solved, share)
            solved, live = solved & ~violating, pivoting | violating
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

    def _take_in(self, feasible: Flags, share: Floats) -> Flags:
        """Load the most violated local row into a free slot, and say in which LPs there is one."""
        local, hull, violating = self.family.local, self.hull, np.zeros(len(feasible), bool)
        if not local.count:
            return violating
        (lps,) = feasible.nonzero()
        vertex, share, a, k = self.vertex[lps], share[lps], self.a[lps], self.k[lps]
        further = vertex + (share > 0)
        means = np.empty((*vertex.shape, 2))
        for curve, values in enumerate((hull.h, hull.v)):
            means[..., curve] = values[vertex] + share * (values[further] - values[vertex])
        parts = range(0, vertex.shape[1], hull.outputs)
        shortfall = -local.slack(a, k, [means[:, i : i + hull.outputs] for i in parts])
        lp, slot = np.nonzero(self.on_v[lps, 1 + self.coupling :].any(2))
        shortfall[lp, self.rows[lps[lp], slot]] = 0  # it is loaded already
        lp, rows = (shortfall > 0).nonzero()
        if not len(lp):
            return violating
        shortfall[lp, rows] /= local.units(self.accounts, a[lp], k[lp], rows)
        serious = shortfall.max(1) > ROW_SLACK
        lps, rows = lps[serious], shortfall.argmax(1)[serious]
        slots = -1 - self.coupling - np.arange(self.rows.shape[1])
        free = ((self.cell[lps, :, None] == slots) & ~self.pinned[lps, :, None]).any(1)
        if not free.any(1).all():
            self._widen(1)
            free = np.column_stack([free, np.ones(len(free), bool)])
        self._load(lps, free.argmax(1), rows)
        violating[lps] = True
        return violating

    def _pivot(self, some: Ints, leaving: Ints, excess: Floats, direction: Floats) -> Flags:
        """Move the multipliers until the dual stops falling. True where it never does."""
        each, cell, vertex = np.arange(len(some)), self.cell[some], self.vertex[some]
        left = cell[each, leaving]
        vertex[each, np.maximum(left, 0)] += (left >= 0) & (excess > 0)
        staying = np.arange(cell.shape[1]) != leaving[:, None]
        lp, position = (staying & (cell < 0)).nonzero()
        direction[lp, -1 - cell[lp, position]] = 0
        limits = np.where((direction < 0) & ~self.signed, self.nu[some] / -direction, np.inf)
        row = limits.argmin(1)
        d_alpha, d_beta = (
            (direction[:, None] @ on[some, 1:])[:, 0] for on in (self.on_v, self.on_h)
        )
        lp, position = (staying & (cell >= 0)).nonzero()
        d_alpha[lp, cell[lp, position]] = d_beta[lp, cell[lp, position]] = 0
        alpha, beta = self._weights()
        ends = self.first[some], self.last[some]
        line = Line(alpha[some], beta[some], d_alpha, d_beta, limits[each, row], *ends)
        step, entering = self.hull.search(line, vertex, abs(excess))

        unbounded = step == np.inf
        nu = np.where(unbounded[:, None], direction, self.nu[some] + step[:, None] * direction)
        nu[each, row] = np.where((entering >= 0) | unbounded, nu[each, row], 0)
        self.nu[some], self.vertex[some] = np.where(self.signed, nu, np.maximum(nu, 0)), vertex
        self.cell[some, leaving] = np.where(entering >= 0, entering, -1 - row)
        self.pinned[some, leaving] = False
        return unbounded

    def _retire(
        self, done: Flags, value: Floats, solved: Flags, unbounded: Flags, share: Floats
    ) -> bool:
        if not done.any():
            return True
        ended, ids, width = self.ended, self.id[done], self.rows.shape[1]
        if (extra := width - ended.rows.shape[1]) > 0:
            padding = np.zeros((len(ended.rows), extra), int)
            ended.rows, ended.mu = np.hstack([ended.rows, padding]), np.hstack([ended.mu, padding])
        ended.value[ids] = np.where(np.isnan(value) | unbounded, np.inf, value)[done] * self.unit
        ended.solved[ids], ended.unbounded[ids] = solved[done], unbounded[done]
        ended.prices[ids], ended.rows[ids] = self.nu[done, : self.coupling], self.rows[done]
        ended.mu[ids] = self.nu[done, self.coupling :] * self.natural[done] * self.unit
        ended.vertex[ids], ended.share[ids] = self.vertex[done], share[done]
        if done.all():
            return False
        for name in self._STATE:
            setattr(self, name, getattr(self, name)[~done])
        return True
