"""Cells built straight from formulas, and their maxima by brute force."""

import numpy as np

from mhsolve.formula.parser import parse
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region, Requirement
from mhsolve.program.space import Space

ACTIONS = np.array([0.3, 0.5, 0.9])


def part_of(cost, utility, axes, always=None, deter=False):
    """An axis is a range (low, high), or a list of grid points. The context is `a`."""
    names, context = [*axes, "a"], {"a": ACTIONS.reshape(-1, 1, 1, 1)}
    points = [np.array(axis, float) for axis in axes.values()]
    space = Space.of(axes, points, [isinstance(axis, tuple) for axis in axes.values()])
    region = None
    if always:
        region = Region([Requirement("test", "always", parse(always, "", names))], context, space)
        space = region.space
    payoffs = [Payoff(parse(f, "", names), context, space, "", region) for f in (cost, utility)]
    if deter:
        payoffs[1].deter()
    return Part(np.ones((len(ACTIONS), 1, 1)), payoffs, [1, 2], True, region)


def draw_cells(part, random, count, further=0):
    """Weights and variants. Most cells weigh cost and utility as a principal would."""
    own = part.variant[random.integers(len(ACTIONS), size=count), 0, 0]
    others = part.variant[random.integers(len(ACTIONS), size=(count, further)), 0, 0, 1]
    signs = np.where(random.random((count, 2)) < 0.85, 1, -1)
    weights = signs * np.exp(random.normal([0, 1], 1, (count, 2)))
    extra = -random.random((count, further)) * weights[:, 1:] / max(further, 1)
    return np.hstack([weights, extra]), np.hstack([own, others])


def values_at(part, weights, variants, x):
    """Each cell's function at x (cells, points, d), and −∞ where that is not allowed."""
    variants = np.repeat(variants[:, None], x.shape[1], axis=1)
    with np.errstate(all="ignore"):
        level = (weights[:, None] * part.curves(variants, x)).sum(2)
    return np.where(part.cells.admits(variants, x) & ~np.isnan(level), level, -np.inf)


def sampled_best(part, weights, variants, random, points=400, rounds=25):
    """The best of many random points: spread out at first, then ever closer to the leader."""
    space, shape = part.space, (len(weights), points, len(part.space.axes))
    best, leader = np.full(len(weights), -np.inf), np.zeros((len(weights), 1, shape[2]))
    for round_ in range(rounds):
        x = space.low + space.width * random.random(shape) ** random.choice([1, 4, 12], shape)
        if round_ >= 5:
            x = leader + (abs(leader) + 1) * random.normal(size=shape) * 0.5 ** (round_ - 4)
        x = np.clip(np.where(random.random(shape) < 0.1, x.round(), x), space.low, space.high)
        for i in np.flatnonzero(~space.free):
            x[..., i] = random.choice(space.axes[i], shape[:2])
        level = values_at(part, weights, variants, x)
        better = level.max(1) > best
        leader[better, 0] = x[better, level.argmax(1)[better]]
        best = np.maximum(best, level.max(1))
    return best
