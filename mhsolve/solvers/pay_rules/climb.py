"""Sequential quadratic programming in the terms, from many starts side by side.

Each step solves a quadratic model with the exact Hessian, within a trust region. Steps are measured
by how much they change pay, so the width of a term's bounds does not matter. Every violated row may
be missed by one common amount, at a steep charge, so a model always has a solution.

A climb may roam across kinks and jumps at first. After that it keeps to its piece, where it
converges as Newton's method does, even onto a kink.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.solvers.pay_rules import quadratic
from mhsolve.solvers.pay_rules.term_program import Expansion, TermProgram
from mhsolve.watch import Watch

FEASIBLE = 1e-10  # a violation below this, in the rows' units, is worth an audit
_CHARGE = 1e4  # for a unit of violation: more than any sensible multiplier
_ROAMING_STEPS = 8
_MOST_STEPS = 50
_CONVERGED = 1e-13  # a gain that is only rounding
_HOPELESS = 0.02  # a climb ends once its steps promise less than this share of its lag
_INSIDE = 1e-11  # in the terms' scales: how far from a jump, or from failing a test, a climb stays
_LEAST_EDGE = 1e-12  # of the scale of pay: how near to a limit a slope is taken
_BINDING = 1e-9  # a row with less slack than this, in its unit, may carry a price
_FLAT = 1e-6  # the least curvature of a model


class Ends(NamedTuple):
    blocks: Ints  # (climbs,)
    terms: Floats  # (climbs, terms)
    value: Floats  # (climbs,): the objective, in its unit
    violation: Floats  # (climbs,): the worst
    total: Floats  # (climbs,): of all violations, which falls as a threshold passes each output

    @property
    def merit(self) -> Floats:
        return self.value - _CHARGE * np.where(self.violation > FEASIBLE, self.total, 0)


class _Step(NamedTuple):
    terms: Floats  # (climbs, terms): where it leads
    length: Floats  # (climbs,): in the terms' scales
    gain: Floats  # (climbs,): in the objective, to first order
    violation: Floats  # (climbs,): what the model leaves
    mu: Floats  # (climbs, rows)
    active: Ints  # (climbs, terms + 2): the model's active rows
    free: Flags  # (climbs,): whether the trust region left it alone


def climb(
    program: TermProgram, blocks: Ints, starts: Floats, roams: Flags, best: float, watch: Watch
) -> Ends:
    """Climbs that lag far behind `best`, or behind another, end early. All end when time is up.

    The blocks must be in order.
    """
    count, size = starts.shape
    known = {block: program.block_rows(block) for block in set(blocks.tolist())}
    terms, mu = starts.copy(), np.zeros((count, program.count))
    mu[:, 0], radius = 1, np.ones(count)
    here = program.expand(blocks, terms, mu, np.full(count, 1e-3), known)
    value, violation = _standing(program, here)
    active = _no_rows(count, size)
    sides = np.zeros((count, program.count - program.first_switch))  # 0 while a climb roams
    live = np.flatnonzero(np.isfinite(value) & (size > 0))
    for number in range(_MOST_STEPS):
        if not len(live) or watch.expired():
            break
        watch.work["term step"] += 1
        watch.work["term point"] += len(live)
        if number in (0, _ROAMING_STEPS):
            kept = ~roams if number == 0 else roams
            sides[kept] = np.sign(here.rows[kept, 0, program.first_switch :])
        near = Expansion._make(array[live] for array in here)
        step = _step(program, near, terms[live], sides[live], radius[live], active[live])
        active[live], mu[live] = step.active, step.mu

        cure = violation[live] - step.violation
        charge = 1.5 * abs(step.mu[:, 1 : program.first_switch]).sum(1) + 0.1
        promised = step.gain + charge * cure
        best = value[violation < FEASIBLE].max(initial=best)
        lag = best - value[live] + charge * violation[live]
        hopeless = (abs(promised) < _HOPELESS * lag) & (step.free | (radius[live] < 0.3))
        settled = (abs(promised) < _CONVERGED) | (step.length < _CONVERGED) | hopeless
        going = ~settled & np.isfinite(promised)
        live, step = live[going], _Step._make(array[going] for array in step)
        if not len(live):
            break

        edge = np.clip(0.01 * step.length**2, _LEAST_EDGE, 1e-3)
        there = program.expand(blocks[live], step.terms, step.mu, edge, known)
        new_value, new_violation = _standing(program, there)
        gained = new_value - value[live] + charge[going] * (violation[live] - new_violation)
        ratio = (gained + _CONVERGED) / abs(promised[going])
        # A step along a curved row may lose a little, and the next one makes that up.
        taken = ratio > -2
        factor = np.where(ratio > 0.25, 2.5, np.where(ratio > 0, 1, np.where(taken, 0.5, 0.2)))
        reached = np.minimum(step.length, radius[live]) * factor
        radius[live] = np.where(factor < 1, reached, np.maximum(reached, radius[live]))
        moved = live[taken]
        for old, new in zip(
            (terms, value, violation, *here), (step.terms, new_value, new_violation, *there)
        ):
            old[moved] = new[taken]
    total = np.nansum(np.maximum(-here.rows[:, 0, 1 : program.first_switch], 0), axis=1)
    return Ends(blocks, terms, value, violation, total)


def multipliers(program: TermProgram, block: int, terms: Floats) -> Floats:
    """Those of the rows at the end of a climb.

    The climb's own would not do: they also price its trust region, and its last rounding errors.
    """
    blocks, known, one = np.array([block]), {block: program.block_rows(block)}, np.ones(1)
    mu, active = np.eye(1, program.count), _no_rows(1, len(terms))
    if not len(terms):
        return mu[0]
    for _ in range(2):  # the first model has only the objective's curvature
        near = program.expand(blocks, terms[None], mu, _LEAST_EDGE * one, known)
        levels = near.rows[:, 0]
        sides = np.sign(levels[:, program.first_switch :])
        levels[:, 1 : program.first_switch] *= levels[:, 1 : program.first_switch] > _BINDING
        mu = _step(program, near, terms[None], sides, one, active).mu
    return mu[0]


def _no_rows(count: int, size: int) -> Ints:
    """Active rows with which to begin: only the one that keeps the common violation at 0."""
    return np.tile(np.append(0, np.full(size + 1, quadratic.NONE)), (count, 1))


def _standing(program: TermProgram, near: Expansion) -> tuple[Floats, Floats]:
    """The objective and the worst violation; −∞ and 0 where a row is undefined."""
    violation = -near.rows[:, 0, 1 : program.first_switch].min(1, initial=0)
    sound = np.isfinite(near.rows.sum((1, 2)))
    return np.where(sound, near.rows[:, 0, 0], -np.inf), np.where(sound, violation, 0)


def _step(
    program: TermProgram,
    near: Expansion,
    terms: Floats,
    sides: Floats,
    radius: Floats,
    active: Ints,
) -> _Step:
    """The model's last variable is the common violation, and its row 0 keeps that positive.

    Then come the program's rows, each term's lower and upper limits, and a row of zeros.
    """
    (count, size), rows, schedule = terms.shape, program.count, program.schedule
    each, diagonal = np.arange(count)[:, None], np.arange(size)
    # A term in which the program bends sharply, as √pay does near 0, gets a finer unit.
    sharpness = abs(near.hessian[:, diagonal, diagonal]) * near.scale**2
    unit = near.scale / np.sqrt(np.maximum(sharpness, 1))
    slopes, slack = (
        np.zeros((count, size + 1, rows + 2 * size + 1)),
        np.zeros((count, rows + 2 * size + 1)),
    )
    slopes[:, :size, :rows], slack[:, :rows] = near.rows[:, 1:] * unit[..., None], near.rows[:, 0]
    gain = np.append(slopes[:, :size, 0], np.full((count, 1), -_CHARGE), axis=1)
    slopes[..., 0], slack[:, 0] = 0, 0
    slopes[..., program.first_switch : rows] *= sides[:, None]
    slack[:, program.first_switch : rows] *= sides

    # The limits, tests and switches give no way while they hold, since beyond them slopes mislead.
    own, inside = slack[:, program.stated : rows], slack[:, program.first_test : rows]
    holding = own > -0.1 * _INSIDE
    inside -= _INSIDE
    own[holding] = np.maximum(own[holding], 0)
    slopes[:, size, : program.stated], slopes[:, size, program.stated : rows] = 1, ~holding

    ends = np.stack([schedule.low - terms, schedule.high - terms], axis=1)  # (climbs, 2, terms)
    reach = (radius[:, None] * near.scale)[:, None]
    slack[:, rows:-1] = (np.minimum(abs(ends), reach) / unit[:, None]).reshape(count, -1)
    slopes[:, diagonal, rows + diagonal], slopes[:, diagonal, rows + size + diagonal] = 1, -1
    trusted = np.zeros(slack.shape, bool)  # the rows that are only the trust region's
    trusted[:, rows:-1] = (abs(ends) > reach).reshape(count, -1)

    curvature = np.zeros((count, size + 1, size + 1))
    curvature[:, size, size] = 1
    bends = -near.hessian * unit[:, None] * unit[..., None]
    held = (
        (active > 0)
        & ~trusted[each, active]
        & (slopes[each, size, active] <= (active == 0).any(1)[:, None])
    )
    curvature[:, :size, :size], pull = _convex(
        bends, slopes[each, :size, active] * held[..., None], slack[each, active]
    )
    linear = gain.copy()
    linear[:, :size] += pull
    guess = active.copy()
    guess[each[:, 0], np.where(active == 0, -2, active).argmin(1)] = 0
    x, active, weights = quadratic.maximise(curvature, linear, slopes, slack, guess)

    mu = np.zeros(slack.shape)
    mu[each, active] = weights
    free = np.count_nonzero(trusted & (mu > 0), axis=1) == 0
    move = np.clip(x[:, :size] * unit, -reach[:, 0], reach[:, 0])
    target = np.clip(terms + move, schedule.low, schedule.high)
    on_bound = ((mu > 0) & ~trusted)[:, rows:-1]
    for end, binds in zip((schedule.low, schedule.high), np.hsplit(on_bound, 2)):
        target = np.where(binds | (abs(target - end) < 1e-3 * _CONVERGED * near.scale), end, target)
    move = target - terms
    mu[:, 0] = 1
    mu[:, program.first_switch : rows] *= sides
    change = (move[:, None] @ near.rows[:, 1:, : program.first_switch])[:, 0]
    violation = -(near.rows[:, 0, : program.first_switch] + change)[:, 1:].min(1, initial=0)
    length = abs(move / near.scale).max(1)
    return _Step(target, length, change[:, 0], violation, mu[:, :rows], active, free)


def _convex(curvature: Floats, normals: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """A positive definite curvature, and a change of gain, that leave Newton's step as it was.

    That holds while the rows with these normals (climbs, m, terms) and slacks stay active, since
    what is added is a charge on their squares. Any curvature of the wrong sign is turned over.
    """
    lengths = (normals**2).sum(2)
    wrong = np.maximum(-np.linalg.eigvalsh(curvature)[:, :1], 0)
    weighted = normals * np.where(lengths > 1e-12, 5 * wrong / lengths, 0)[..., None]
    sizes, axes = np.linalg.eigh(curvature + weighted.swapaxes(1, 2) @ normals)
    convex = axes * np.maximum(abs(sizes), _FLAT)[:, None] @ axes.swapaxes(1, 2)
    return convex, -(slack[:, None] @ weighted)[:, 0]
