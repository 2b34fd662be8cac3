"""Cells built straight from formulas, and their maxima by brute force."""

import numpy as np

from mhsolve.errors import ProblemError
from mhsolve.formula.parser import parse
from mhsolve.program.cells.enclosure import Enclosure
from mhsolve.program.cells.graph import Graph
from mhsolve.program.cells.planes import Plane
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.region import Region, Requirement
from mhsolve.program.space import Space
from mhsolve.watch import Watch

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


def random_formula(random, names, depth):
    """Any of the operations that a formula may have, nested."""
    number = round(random.uniform(0.1, 3), 1)
    if not depth:
        leaves = [*names, *names, f"({number} * {random.choice(names)})", f"(a * {names[0]})"]
        return random.choice([*leaves, str(number), f"({random.choice(names)} - {number})"])
    x, y, z = (random_formula(random, names, random.integers(depth)) for _ in range(3))
    return f"({random.choice(_FORMS).format(x=x, y=y, z=z, n=number)})"


_FORMS = [
    *(
        "{x} + {y}",
        "{x} - {y}",
        "{x} * {y}",
        "{x} / ({n} + abs({y}))",
        "-{x}",
        "{x} / ({y} - 0.77)",
    ),
    *("min({x}, {y})", "max({x}, {y})", "abs({x} - {y})", "min({x}, {y}, {z})"),
    *("floor({x})", "ceil({x} / {n})", "sign({x} - {n})", "{x} >= {y}", "{x} < {n}", "{x} == 1"),
    *("where({x} > {n}, {y}, {z})", "where({x} > 0, log({x}), -{n})", "{x} > 1 and {y} < 2"),
    *("sqrt({x})", "log({x})", "log({n} + {x}^2)", "log1p({x})", "exp(-{x})", "expm1(-{x})"),
    *("{x}^2", "{x}^3", "{x}^{n}", "{x}^a", "({n} + {x})^-1", "({n} + {x})^-2", "{n}^(-{x})"),
    *("{x}^0.3 * {y}^0.5", "({x} * {y})^0.4", "log(({x} + 1) * ({y} + 1))", "{x}^2 / ({y} + 1)"),
    *("({x}^0.5 + {n} * {y}^0.5)^{n}", "(({x} + 1)^-1 + ({y} + 1)^-1)^-0.5", "(1 + {x})^tanh({y})"),
    *("tanh({x} - {n})", "erf({x} - {n})", "normal_pdf({x}, {n}, 0.1)", "lgamma({n} + {x})"),
    *("crra({x} + 0.1, 2 * a)", "logistic_cdf({x}, {n}, a)"),
]


def random_part(random):
    """A part of up to three variables with random formulas, or None if refused; and its terms."""
    names = list("cde"[: random.choice([1, 1, 2, 2, 3])])
    low = float(random.choice([0, 0, 0, 0.5, -2]))
    axes = {name: (low, float(random.choice([3, 5, 5, 1e3]))) for name in names}
    if len(names) > 1 and random.random() < 0.2:
        axes[names[-1]] = [0, 0.5, 1, 2, 4]
    always = None
    if random.random() < 0.3:
        test = random.choice(["<=", ">=", "<"])
        always = f"{random_formula(random, names, 1)} {test} {random.uniform(0.5, 3):.1f}"
    utility, deter = random_formula(random, names, 3), random.random() < 0.1
    stated = (f"-({' + '.join(names)})", utility, axes, always, deter)
    try:
        part = part_of(*stated)
    except ProblemError:
        return None, stated
    return None if always and part.region.is_empty.any() else part, stated


def unsound(part, random, cells=6):
    """How far sampled points rise above the bounds, relative to their size. It should be rounding.

    A good start would hide a fault, so the bounds are taken with a random one, and also over random
    boxes with random anchors.
    """
    space, search = part.space, part.cells
    weights, variants = draw_cells(part, random, cells, 0 if part.separable else 1)
    start = space.points(np.array([random.choice(search.grid_points(own)) for own in variants]))
    exact = search.is_exact(weights.shape[1])  # then the start is the whole proof
    found = part.bound(weights, variants, 1e-6, Watch(), None if exact else start)
    pairs = [(sampled_best(part, weights, variants, random, 100, 16), found.upper)]

    weights, variants = (array.repeat(40, axis=0) for array in (weights, variants))
    batch, shape = search.batch(weights, variants), (len(weights), 60, len(space.axes))
    x = random.random(shape[::2])[:, None] ** 4 + random.uniform(-1, 1, shape) * (
        0.1 ** random.uniform(0, 4, shape[::2])[:, None]
    )
    x = np.clip(space.low + space.width * x, batch.box.low[:, None], batch.box.high[:, None])
    low, high, anchor = x.min(1), x.max(1), x[:, 0]
    with np.errstate(all="ignore"):
        at = Enclosure(Graph(part.payoffs, part.region), batch, (low, high), anchor, {})
        plane = Plane(at, batch, low - anchor, high - anchor)
        pairs.append((batch.heights(x).max(1), plane.upper))
        excess = [
            np.where(best <= upper, 0, (best - upper) / (1 + abs(best))) for best, upper in pairs
        ]
    return np.concatenate(excess).max()
