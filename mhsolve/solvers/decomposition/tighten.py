"""Lower the bounds of many blocks at once, by line searches on their incentive multipliers."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.family import Family, Lagrangian, Response

_SEARCH_STEPS = 3  # more cost more than the solves they save, and fewer leave large problems loose
_NEAR = np.array([-1, 1])
_FAR = np.array([-1, -1 / 2, -1 / 6, -1 / 20, 1 / 20, 1 / 4, 1])  # as shares of the action grid


def rescale(
    family: Family, blocks: Ints, weights: Floats, rows: Ints, mu: Floats, cutoff: Floats
) -> Floats:
    """The best multiple of each block's multipliers, which suits them to new prices."""
    origin = family.lagrangian(blocks, weights, rows, 0 * mu)
    direction = family.lagrangian(blocks, 0 * weights, rows, mu)
    first = origin.maximise(rough=True)
    return mu * _line_search(origin, direction, first, np.ones(len(blocks)), cutoff)[:, None]


def price_best_deviation(
    family: Family,
    units: Floats,
    blocks: Ints,
    weights: Floats,
    rows: Ints,
    mu: Floats,
    cutoff: Floats,
    suspects: Ints,
) -> tuple[Ints, Floats]:
    """Raise the multiplier on the deviation that pays most for its distance from the action."""
    assert family.obedience is not None
    rows, mu = np.column_stack([rows, family.action[blocks]]), np.column_stack([mu, 0.0 * blocks])
    origin = family.lagrangian(blocks, weights, rows, mu)
    first = origin.maximise(rough=True)
    rows[:, -1], gain, distance = _best_deviation(family, blocks, first, suspects)
    unit_mu = np.zeros(mu.shape)
    unit_mu[:, -1] = 1
    direction = family.lagrangian(blocks, 0 * weights, rows, unit_mu)
    if not family.local.own_curves:  # the new deviation has its own curve
        origin = origin._replace(variants=direction.variants)
        first = origin.maximise(rough=True)
    size = distance * units[family.obedience.account]
    guess = (abs(weights) @ units) / size * np.clip(gain / size, 0.05, 1)
    raised = _line_search(origin, direction, first, guess, cutoff)
    raised = np.where(rows[:, -1] == family.action[blocks], 0, raised)  # none was open
    same = rows[:, :-1] == rows[:, -1:]
    same &= mu[:, :-1] > 0
    mu[:, :-1] += same * raised[:, None]
    mu[:, -1] = np.where(same.any(1), 0, raised)
    return rows, mu


def _best_deviation(
    family: Family, blocks: Ints, response: Response, suspects: Ints
) -> tuple[Ints, Floats, Floats]:
    """Among a few candidates: near and far actions, and those that bound in solved blocks."""
    assert family.obedience is not None
    a, k, actions = family.action[blocks, None], family.setting[blocks, None], len(family.p)
    if actions <= len(_NEAR) + len(_FAR) + len(suspects):
        others = np.tile(np.arange(actions), (len(blocks), 1))
    else:
        offsets = np.append(_NEAR, (_FAR * actions).astype(int))
        others = np.clip(a + offsets, 0, actions - 1)
        others = np.column_stack([others, np.tile(suspects, (len(blocks), 1))])
    gains = -family.obedience.constants(a, k, others)
    for part, x, curves in zip(family.parts, response.choices, response.curves):
        if part.motivates:
            own, weight = curves[:, None, :, len(part.accounts) - 1], part.weight[..., -1]
            theirs = own
            if not part.separable:
                variants = part.variant[others, k, :, -1:]
                theirs = part.payoffs[-1].evaluate(variants, x[:, None])[..., 0]
            gains += np.einsum("...q,...q", weight[others, k], theirs)
            gains -= np.einsum("...q,...q", weight[a, k], own)
    apart = family.p[others, k] - family.p[a, k]
    distance = np.sqrt(np.einsum("ncq,ncq->nc", apart, apart) * apart.shape[2]) + 1e-6
    is_open = family.obedience.holds_in(a, k, others)
    each, best = np.arange(len(blocks)), np.where(is_open, gains / distance, -np.inf).argmax(1)
    chosen = np.where(is_open[each, best], others[each, best], a[:, 0])
    return chosen, gains[each, best], distance[each, best]


def _line_search(
    origin: Lagrangian, direction: Lagrangian, first: Response, guess: Floats, cutoff: Floats
) -> Floats:
    """Roughly, the step t ≥ 0 that minimises each block's convex max (origin + t × direction)."""
    steps = np.zeros(len(guess))
    slope = direction.at(first.curves)
    todo = np.flatnonzero((slope < 0) & (first.value > cutoff))
    origin, direction, cutoff = origin.select(todo), direction.select(todo), cutoff[todo]
    t, best = guess[todo], first.value[todo]
    # The bracket's two ends, each as arrays of step, value and slope.
    low, high = np.array([0 * t, best, slope[todo]]), np.full((3, len(t)), np.inf)
    for round_ in range(_SEARCH_STEPS):
        if not len(todo):
            break
        response = origin.moved(direction, t).maximise(rough=True)
        here = np.array([t, response.value, direction.at(response.curves)])
        better = here[1] < best
        steps[todo[better]], best = t[better], np.where(better, here[1], best)
        falling = here[2] < 0
        low, high = np.where(falling, here, low), np.where(falling, high, here)

        # Where the tangents cross is exact at a kink, and the secant of the slopes on a parabola.
        width, turn = high[0] - low[0], high[2] - low[2]
        crossing = (high[2] * width - (high[1] - low[1])) / turn
        inside = crossing if round_ % 2 else (crossing - low[2] * width / turn) / 2
        t = np.where(np.isinf(width), 4 * t, low[0] + inside)
        lowest = low[1] + low[2] * crossing
        keep = (best > cutoff) & ~(best - lowest <= 1e-14 * abs(best))
        if np.count_nonzero(keep) <= 0.7 * len(keep):
            origin, direction = origin.select(keep), direction.select(keep)
            todo, t, best, cutoff = todo[keep], t[keep], best[keep], cutoff[keep]
            low, high = low[:, keep], high[:, keep]
    return steps
