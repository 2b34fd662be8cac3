"""Where to start a climb: at terms that change pay, however loose their bounds."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.schedule import Schedule
from mhsolve.solvers.pay_rules.term_program import TermProgram

_RUNGS = 48  # values of a term at which pay is compared
_OTHERS = 6  # draws of the other terms, over which the change in pay is summed
_REFINEMENTS = 4  # at most
_ANYWHERE = 0.04  # the share of draws that ignore pay
_PLAIN = 0.12  # the share that are exactly at the plainest value, which may be a piece by itself
_FINEST = 1e-13  # of a term's range


class Sampler:
    """Draws each term from the distribution whose density is the change that it makes to pay.

    Pay is measured as arctan((pay − centre) / scale), so what happens to absurd pay counts for
    little. So a threshold is drawn among the outputs, and a bonus near the size of sensible pay.
    """

    def __init__(
        self,
        schedule: Schedule,
        setting: int,
        chance: Floats,
        centre: Floats,
        scale: Floats,
        seed: int,
    ) -> None:
        """`chance` (outputs,) weighs the outputs. `centre` and `scale` are (d,)."""
        self.schedule, self.setting, self.centre, self.scale = schedule, setting, centre, scale
        self.weight = np.sqrt(chance) + 0.1 / np.sqrt(len(chance))
        self.random = np.random.default_rng(seed)
        plainest = np.clip(0, schedule.low, schedule.high)
        # Each term's distribution function: shares, and the values at which they are reached.
        self.tables = [(np.zeros(1), np.array([value])) for value in plainest]
        for _ in range(3):
            for term, value in enumerate(plainest):
                self.tables[term] = self._table(term, value)

    def draw(self, count: int) -> Floats:
        """A Latin hypercube (count, terms)."""
        terms = np.empty((count, len(self.tables)))
        for i, table in enumerate(self.tables):
            shares = (self.random.permutation(count) + self.random.random(count)) / count
            terms[:, i] = np.interp(shares, *table)
        return terms

    @property
    def spans(self) -> Floats:
        """How much each term usually varies."""
        spans = np.array([np.ptp(np.interp([0.1, 0.8], *table)) for table in self.tables])
        return np.where(spans > 0, spans, 1.0)

    def _table(self, term: int, plainest: float) -> tuple[Floats, Floats]:
        low, high = self.schedule.low[term], self.schedule.high[term]
        if low == high:
            return self.tables[term]
        away = (high - low) * np.geomspace(_FINEST, 1, _RUNGS // 2)
        ladder = np.unique(np.clip(plainest + np.concatenate([-away, [0], away]), low, high))
        others = self.draw(_OTHERS)[:, None]
        for _ in range(_REFINEMENTS):
            terms = np.where(np.arange(others.shape[2]) == term, ladder[:, None], others)
            seen = np.arctan(
                (self.schedule.choices(self.setting, terms) - self.centre) / self.scale
            )
            change = np.nansum(abs(np.diff(seen, axis=1)), axis=(0, 3)) @ self.weight
            share = change / (change.sum() or 1) + _ANYWHERE / len(change)
            table = np.append(0, share.cumsum()) / share.sum(), ladder
            if share.max() < 0.2:
                break
            ladder = np.union1d(ladder, np.interp(np.linspace(0, 1, _RUNGS // 2), *table))
        shares, values = table
        i = int(values.searchsorted(plainest))
        shares = np.append(shares[: i + 1], shares[i:] + _PLAIN) / (1 + _PLAIN)
        return shares, np.insert(values, i, plainest)


def hops(program: TermProgram, block: int, terms: Floats, most: int) -> Floats:
    """Points in other pieces: one term moved past 1, 2, ... kinks or jumps, in ever longer strides.

    There are at most `most` for each term and direction.
    """
    schedule, values = program.schedule, program.values(np.array([block]), terms[None])
    found = [np.zeros((0, len(terms)))]
    if not program.switches:
        return found[0]
    switches = np.hstack([s.with_slopes(values, (1, program.outputs))[0] for s in program.switches])
    for term, slopes in enumerate(switches[1:]):
        crossings = terms[term] - switches[0, slopes != 0] / slopes[slopes != 0]
        low, high = schedule.low[term], schedule.high[term]
        crossings = np.unique(crossings[(crossings >= low) & (crossings <= high)])
        if not len(crossings) or low == high:
            continue
        beyond = np.ptp(crossings) / len(crossings) or program.spans[term]
        edges = np.concatenate([crossings[:1] - beyond, crossings, crossings[-1:] + beyond])
        edges = np.clip(edges, low, high)
        middles, own = (edges[1:] + edges[:-1]) / 2, int(crossings.searchsorted(terms[term]))
        places = np.append(own - strides(own, most), own + strides(len(crossings) - own, most))
        moved = np.tile(terms, (len(places), 1))
        moved[:, term] = middles[places]
        found.append(moved)
    return np.concatenate(found)


def strides(farthest: int, most: int) -> Ints:
    """At most this many distances: each of them if they are few, and otherwise 1, 3, 9, ..."""
    if farthest <= most:
        return np.arange(1, farthest + 1)
    steps = np.arange(most)
    return np.maximum(steps + 1, farthest ** (steps / max(most - 1, 1))).astype(int)


def plainest(schedule: Schedule, setting: int, terms: Floats) -> Floats:
    """The same pay from rounder terms: a threshold between two outputs may stand anywhere."""
    pay, terms = schedule.choices(setting, terms), terms.copy()
    for i, (low, high) in enumerate(zip(schedule.low, schedule.high)):
        digits = np.arange(4) - np.floor(np.log10(abs(terms[i]) or 1))
        rounded = [f(terms[i] * 10**d) / 10**d for d in digits for f in (np.floor, np.ceil)]
        trials = np.tile(terms, (len(rounded) + 2, 1))
        trials[:, i] = np.clip([0, *rounded, terms[i]], low, high)
        terms = trials[(schedule.choices(setting, trials) == pay).all((1, 2)).argmax()]
    return terms
