"""Up to three goods on ranges, with kinks, steps and ridges, and ranges far wider than the answer.

Each problem is solved on ranges that just hold its answer, and then on wider ones. Widening cannot
lower the optimum, so it must not take the bound below the old value. A plain LP, on a lattice and
on points around the solver's own, gives a second value that can be reached.
"""

import itertools
import traceback

import numpy as np
from scipy.optimize import linprog
from scipy.special import ndtr

import mhsolve
from tests import reference
from tests.random_problems import pick

KINDS = ("one good", "several goods", "goods, always", "goods, types")
SHARE = 0.003
MISS = 2e-7  # of the objective's size: above the LP's own tolerance
TOP = 10
UTILITIES = {
    1: [
        "sqrt(floor(c / {s}))",
        "sqrt(c) + 0.3 * (c >= {t})",
        "sqrt(c) + 0.1 * floor(c / {s})",
        "min(c, {t} + 0.3 * (c - {t}))",
        "sqrt(c) + 0.4 * max(min(c, 6) - {t}, 0)",
        "3 * normal_cdf(c, 0, {t})",
        "2 * normal_cdf(c, {t}, {s})",
        "2 * c^2 / ({t} + c^2)",
        "2 - 2 * exp(-{s} * c)",
        "2 * tanh({s} * c)",
        "log(1 + c) + 0.5 * exp(-((c - {t}) / 0.02)^2)",
        "(0.1 + c)^(0.5 - 0.2 * a)",
    ],
    2: [
        "sqrt(c) + sqrt(d) - {s} * abs(c - {k} * d)",
        "sqrt(min(c, {k} * d))",
        "log(0.5 + min(c + d, {k} * d, {t} + c))",
        "c^0.3 * d^0.4",
        "(sqrt(c) + {s} * sqrt(d))^1.2",
        "sqrt(max(c, {s} * d))",
        "sqrt(floor(c)) + {s} * sqrt(d)",
        "sqrt(c + {s} * floor(d))",
        "sqrt(c) + 0.4 * (c + d >= {t}) + 0.3 * log(1 + d)",
        "sqrt(c) + sqrt(d) - {s} * abs(c - d^2)",
        "log(1 + c * d)",
        "(0.1 + c)^(0.5 - 0.2 * a) * (0.1 + d)^0.2",
    ],
    3: [
        "(c * d * e)^0.2",
        "sqrt(min(c, {k} * d, {t} * e))",
        "sqrt(min(c, {k} * d)) + {s} * log(1 + e)",
        "sqrt(c) + sqrt(d) + sqrt(e) - {s} * abs(c - {k} * d) - 0.3 * abs(d - e)",
        "sqrt(floor(c)) + (d * e)^0.3",
        "min(c, {k} * d)^0.3 * e^0.3",
    ],
}
TESTS = {
    1: ["c <= {t} * q", "(c <= {s}) + (c >= 1 + {t}) >= 1", "c * (3 - c) <= 1 + {s}"],
    2: ["c + d <= {t} * q", "c >= {t} * d", "c^2 + d^2 <= {t} * q", "c * d <= {s}", "d <= {s}"],
    3: ["c + d + e <= {t} * q", "c >= {t} * e", "c + d <= 1 + e"],
}


def value_of(formula, names):
    functions = {
        "floor": np.floor,
        "tanh": np.tanh,
        "min": lambda *x: np.min(np.broadcast_arrays(*x), 0),
    }
    functions["normal_cdf"] = lambda x, mean, sd: ndtr((x - mean) / sd)
    return reference.value(formula, names | functions)


def draw(kind, seed):
    """A problem, and the factor by which to widen its ranges."""
    random = np.random.default_rng([14, KINDS.index(kind), seed])
    count = 1 if kind == "one good" else pick(random, [2, 2, 3] + [1] * (kind != "several goods"))
    goods = "cde"[:count]
    numbers = {
        "s": random.uniform(0.2, 0.9),
        "t": random.uniform(0.5, 2.5),
        "k": random.uniform(1, 8),
    }
    numbers = {name: round(x, 2) for name, x in numbers.items()}
    curve = pick(random, UTILITIES[count]).format(**numbers)
    cost = " - ".join([*goods, *["0.1 * c^2"] * (random.random() < 0.4)])
    ranges = {name: {"min": 0, "max": TOP} for name in goods}
    if kind == "goods, types":
        tastes = np.sort(random.uniform(1.5, 4, pick(random, [2, 3]))).round(2).tolist()
        document = {
            "model": "screening",
            "grids": {"allocation": ranges | {"price": {"min": 0, "max": 4 * TOP}}},
            "utility": {"agent": f"theta * ({curve}) - price", "principal": f"price - {cost}"},
            "types": {
                f"t{i}": {"mass": 1 / len(tastes), "parameters": {"theta": x, "a": x / 4}}
                for i, x in enumerate(tastes)
            },
            "formulation": {"objective": "principal", "reservation_utility": 0},
        }
        return document, pick(random, [3, 1e3, 1e6])
    agent = f"{curve} - {round(random.uniform(0.1, 1.1), 2)} * a^2"
    level = value_of(curve, dict.fromkeys("cde", random.uniform(0.2, 1.5)) | {"a": 0.5})
    actions = pick(random, [[0, 1], [0, 0.5, 1]])
    document = {
        "grids": {
            "compensation": ranges,
            "output": {"q": [1, round(random.uniform(3, 8), 1)]},
            "action": {"a": actions},
        },
        "utility": {"agent": agent, "principal": f"q - {cost}"},
        "technology": {"table": [[0.8 - 0.6 * a, 0.2 + 0.6 * a] for a in actions]},
        "formulation": {"reservation_utility": round(float(np.clip(level, 0.3, 1.2)), 3)},
    }
    if kind == "goods, always":
        document["constraints"] = {"always": {"test": pick(random, TESTS[count]).format(**numbers)}}
    return document, pick(random, [3, 1e3, 1e6])


def ranges_of(document):
    return document["grids"]["allocation" if "types" in document else "compensation"]


def widened(document, factor):
    role = "allocation" if "types" in document else "compensation"
    ranges = {name: {"min": 0, "max": x["max"] * factor} for name, x in ranges_of(document).items()}
    return document | {"grids": document["grids"] | {role: ranges}}


def sample(document, rows):
    """A lattice, and points at many distances from those of a contract."""
    ranges, random = ranges_of(document), np.random.default_rng(0)
    goods = [name for name in ranges if name != "price"]
    axis = np.linspace(0, TOP, {1: 401, 2: 21, 3: 6}[len(goods)])
    points = [np.array(list(itertools.product(axis, repeat=len(goods))))]
    for x in np.unique([[row["at"][name] for name in goods] for row in rows], axis=0):
        sizes = np.repeat(0.3 ** np.arange(8), 3)[:, None]
        points.append(x * (1 + sizes * random.normal(size=sizes.shape)))  # along a ridge
        points.append(x + sizes * random.normal(size=(len(sizes), len(x))))
    x = np.clip(np.concatenate([p.reshape(-1, len(goods)) for p in points]), 0, TOP)
    return dict(zip(goods, x.T))


def reachable(document, rows):
    """The best value over lotteries on the sample, or −∞."""
    at, utility = sample(document, rows), document["utility"]
    if "types" in document:
        at = {name: np.tile(x, 2) for name, x in at.items()}
        at["price"] = np.repeat([0, 4 * TOP], len(at["c"]) // 2)
        own = [t["parameters"] for t in document["types"].values()]
        u, each = [value_of(utility["agent"], at | t) for t in own], np.eye(len(own))
        gains = [np.kron(each[i], u[i]) for i in range(len(own))]
        gains += [np.kron(each[i] - e, u[i]) for i in range(len(own)) for e in each]
        worth = np.tile(value_of(utility["principal"], at), len(own)) / len(own)
        return _maximum(worth, gains, np.kron(each, np.ones(len(at["c"]))), np.ones(len(own)))
    actions, p = document["grids"]["action"]["a"], np.array(document["technology"]["table"])
    at["q"], each = np.array(document["grids"]["output"]["q"])[:, None], np.eye(len(actions))
    worth = value_of(utility["principal"], at)
    allowed = value_of(document.get("constraints", {}).get("always", {}).get("test", "True"), at)
    u = p[..., None] * [value_of(utility["agent"], at | {"a": a}) + 0 * worth for a in actions]
    ones = np.ones(worth.shape)
    gains = [u - document["formulation"]["reservation_utility"] * p[..., None]]
    gains += [e[:, None, None] * (u - other) for e in each for other in u]
    sums = [e[:, None, None] * ones * [[1], [-1]] for e in each] + [p[..., None] * ones]
    kept = np.broadcast_to(allowed, u.shape)
    return _maximum(
        (p[..., None] * worth)[kept],
        [row[kept] for row in gains],
        [row[kept] for row in sums],
        np.append(np.zeros(len(actions)), 1),
    )


def _maximum(worth, gains, sums, totals):
    options = {"primal_feasibility_tolerance": 1e-10, "presolve": False}
    found = linprog(-worth, -np.array(gains), np.zeros(len(gains)), sums, totals, options=options)
    return -found.fun if found.status == 0 else -np.inf


def run(kind, seed):
    document, factor = draw(kind, seed)
    statuses, faults, reached = {}, [], -np.inf
    for name, stated in (("narrow", document), ("wide", widened(document, factor))):
        try:
            result = mhsolve.solve(mhsolve.load(stated), time_limit=60)
        except mhsolve.SolverError:
            statuses[name] = "gave up"
            continue
        except Exception:
            return {name: "traceback"}, [traceback.format_exc(-3)]
        statuses[name] = result.status
        if name == "narrow":
            reached = reachable(document, result.contract or [])
        faults += [f"{name}: {fault}" for fault in judged(result, reached)]
        if result.status in ("optimal", "feasible"):
            reached = max(reached, result.objective)
    return statuses, faults


def judged(result, reached):
    """What is wrong with a result, given a value that can be reached."""
    least = reached - MISS * (1 + abs(reached))
    if result.status == "infeasible" and reached > -np.inf:
        yield f"infeasible, but {reached} can be reached"
    if result.bound is not None and result.bound < least:
        yield f"bound {result.bound}, but {reached} can be reached"
    if result.status == "optimal" and result.objective < least:
        yield f"optimal at {result.objective}, but {reached} can be reached"
    if result.bound_kind == "numerical":
        yield "the bound is not proved"
