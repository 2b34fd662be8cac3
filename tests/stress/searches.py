"""The searches of problems that are not convex, against an exhaustive search written here.

Pay formulas get bounds up to a million times too wide. Sure pay gets kinks and jumps in utility.
The exhaustive search covers only the sensible part of each range, on a grid that then closes in on
its best points, so its value can be reached. A search that falls short of it counts as wrong.

Some problems are solved again: with the reservation utility moved either way, which the reported
price must predict, or with utility at another level and scale, which must change nothing.
"""

import copy
import itertools
import traceback

import numpy as np

import mhsolve
from tests import reference
from tests.random_problems import pick
from tests.stress import constraints

KINDS = ("terms", "terms, constraints", "sure pay", "sure pay, constraints", "sure pay, lottery")
SHARE = 0.01
MISS = 1e-6
STEP = 1e-4  # of the reservation utility
SENSIBLE = {"s": (0, 6), "b": (0, 9), "r": (0, 2), "K": (0, 10.5), "L": (0, 10.5), "m": (0, 9)}
FORMULAS = [
    ("b * (q >= K)", "bK"),
    ("s + b * (q > K)", "sbK"),
    ("s + r * q", "sr"),
    ("r * max(q - K, 0)", "rK"),
    ("s + r * max(q - K, 0)", "srK"),
    ("min(s + r * q, m)", "srm"),
    ("max(s, r * q)", "sr"),
    ("min(m, r * max(q - K, 0))", "mrK"),
    ("where(q >= K, s + r * q, 0)", "Ksr"),
    ("b * (q >= K) * (q <= L)", "bKL"),
    ("max(0, r * q - b)", "rb"),
    ("s + b * floor(q / (1 + K))", "sbK"),
]
SMOOTH = ["sqrt(c)", "sqrt(1 + c)", "log(0.5 + c)", "1 - exp(-0.6 * c)", "0.4 * c"]
BROKEN = [
    "sqrt(c) + 0.3 * (c >= {t})",
    "sqrt(c) - 0.5 * (c < {t})",
    "sqrt(c) + 0.2 * (c > {t}) + 0.2 * (c >= 2 * {t})",
    "sqrt(c) + 0.4 * max(c - {t}, 0)",
    "min(c, {t} + 0.3 * (c - {t}))",
    "where(c >= {t}, 1 + sqrt(abs(c - {t})), 1 - 2 * sqrt(abs({t} - c)))",
    "0.5 * floor(c / {t}) + 0.2 * sqrt(c)",
    "c^2 / ({t} + c^2) + 0.1 * c",
]


def value_of(formula, names):
    return reference.value(formula, names | {"floor": np.floor})


def draw(kind, seed):
    random = np.random.default_rng([12, KINDS.index(kind), seed])
    sure, loose = "sure" in kind, pick(random, [1, 30, 1e3, 1e6])
    curve = pick(random, BROKEN if sure or random.random() < 0.15 else SMOOTH)
    curve = curve.format(t=round(random.uniform(0.5, 2.5), 2))
    cost = round(random.uniform(0.2, 1.3), 2)
    agent = f"{curve} - {cost} * a^2"
    if not sure and random.random() < 0.1:
        agent = f"(0.2 + c)^(0.5 - 0.1 * a) - {cost} * a^2"
    points = pick(random, [2, 3] if sure else [4, 6, 11, 21])
    top = 9 * pick(random, [1, 1, 5, 100]) if sure else 25 * loose
    q, a = np.linspace(0, 10, points), np.linspace(0.1, 0.9, pick(random, [2, 3, 5, 9]))[:, None]
    sigma = (3 if sure else 1) + pick(random, [0, 1]) + pick(random, [0, 2]) * a
    density = np.exp(-(((q - 2 - 6 * a) / sigma) ** 2) / 2)
    document = {
        "grids": {
            "compensation": {"c": {"min": 0, "max": top}},
            "output": {"q": q.tolist()},
            "action": {"a": a.ravel().tolist()},
        },
        "utility": {"agent": agent, "principal": "q - c"},
        "technology": {"table": (density / density.sum(1, keepdims=True)).tolist()},
        "formulation": {"lotteries": "action" if "lottery" in kind else "none"},
    }
    level = float(value_of(agent, {"c": np.float64(random.uniform(0, 3)), "a": 0.4}))
    document["formulation"]["reservation_utility"] = round(level, 3)
    if not sure:
        formula, names = FORMULAS[random.integers(len(FORMULAS))]
        terms = {name: {"min": 0, "max": SENSIBLE[name][1] * loose} for name in names}
        document["contract"] = {"pay": {"c": formula}, "terms": terms}
        document["formulation"]["lotteries"] = "all" if seed % 3 == 2 else "none"
    if "constraints" in kind:
        lines = constraints.LINES
        kinds = [k for k in lines if random.random() < 0.3] or [pick(random, list(lines))]
        document["constraints"] = {
            k: {k[:3]: pick(random, lines[k]).format(t=round(random.uniform(0.05, 1), 3))}
            for k in kinds
        }
        if random.random() < 0.12 and agent.startswith(curve):  # else too many lies to list
            document["formulation"]["hidden"] = ["action", "output"]
    return document


def worth(document, pay, room=0.0):
    """Each schedule's (n, outputs) value under each action: −∞ if that is not feasible."""
    grids, p = document["grids"], reference.technology(document)[:, 0]
    q, found = np.array(grids["output"]["q"]), []
    at = {"c": pay, "q": q}
    utility = document["utility"]["agent"]
    got = [value_of(utility, at | {"a": a}) @ own for a, own in zip(grids["action"]["a"], p)]
    least = np.maximum(np.max(got, axis=0), document["formulation"]["reservation_utility"]) - room
    inside = ((pay >= 0) & (pay <= grids["compensation"]["c"]["max"])).all(1)
    for a, own, mine in zip(grids["action"]["a"], p, got):
        at["a"], fine = a, inside & (mine >= least)
        if "hidden" in document["formulation"]:  # utility is the same after every output
            fine &= np.ptp(value_of(utility, at), axis=1) <= room
        for _, test in constraints.lines(document, "always") if not room else ():
            fine &= _holds(test, at).all(1)
        for _, line in constraints.lines(document, "on_average"):
            fine &= (constraints.slack(line, at) + 0 * pay) @ own >= -room
        for _, line in constraints.lines(document, "given_output"):
            fine &= (constraints.slack(line, at) >= -room).all(1)
        for _, line in constraints.lines(document, "increasing"):
            fine &= (np.diff(value_of(line, at)) >= -room).all(1)
        found.append(np.where(fine, (q - pay) @ own, -np.inf))
    return np.array(found)


def _holds(test, at):
    if " or " in test:
        return np.logical_or(*(_holds(part, at) for part in test.split(" or ")))
    if len(sides := test.split("<=")) == 3:
        return _holds("<=".join(sides[:2]), at) & _holds("<=".join(sides[1:]), at)
    return np.broadcast_to(value_of(test, at), at["c"].shape)


def exhaustive(document):
    """The best value on a grid, closing in on the best few points of each action."""
    q, rule = np.array(document["grids"]["output"]["q"]), document.get("contract")
    high = np.array([SENSIBLE[n][1] for n in rule["terms"]] if rule else [9.0] * len(q))

    def values(x):
        if rule is None:
            return worth(document, x)
        terms = dict(zip(rule["terms"], x.T[..., None]))
        return worth(document, value_of(rule["pay"]["c"], terms | {"q": q}) + 0 * q)

    def lattice(count):
        return np.indices((count,) * len(high)).reshape(len(high), -1).T / (count - 1)

    count = {2: 127, 3: 31}[len(high)]
    grid, near = high * lattice(count), lattice(7 if len(high) == 3 else 15) * 2 - 1
    table, best = values(grid), -np.inf
    for action in np.argsort(-table.max(1))[:3]:
        centres = grid[np.argsort(-table[action])[[0, 5, 30]]]
        for width in 2 / count * 0.55 ** np.arange(14):
            trials = np.clip(centres[:, None] + width * high * near, 0, high)
            found = values(trials.reshape(-1, len(high)))[action].reshape(len(centres), -1)
            centres, best = trials[np.arange(len(centres)), found.argmax(1)], max(best, found.max())
    return best


def exhaustive_lottery(document):
    """The best lottery over two actions, each with sure pay from a grid."""
    q, p = np.array(document["grids"]["output"]["q"]), reference.technology(document)[:, 0]
    count = {2: 127, 3: 31}[len(q)]
    pay = 9 * (np.indices((count,) * len(q)).reshape(len(q), -1).T / (count - 1)) ** 2
    free = document | {"formulation": {"reservation_utility": -np.inf}}
    frontiers = []  # for each action: the agent's utility above his reservation level, and profit
    for a, own, profit in zip(document["grids"]["action"]["a"], p, worth(free, pay)):
        utility = value_of(document["utility"]["agent"], {"c": pay, "a": a}) @ own
        order = np.argsort(-utility)
        best = np.maximum.accumulate(profit[order])
        kept = order[(profit[order] == best) & (best > -np.inf)]
        frontiers.append(
            (utility[kept] - document["formulation"]["reservation_utility"], profit[kept])
        )
    found = [exhaustive(document)]
    for (u, v), (w, z) in itertools.permutations(frontiers, 2):
        (u, v), (w, z) = (u[u > 0, None], v[u > 0, None]), (w[w < 0], z[w < 0])
        found.append(((u * z - w * v) / (u - w)).max(initial=-np.inf))
    return max(found)


def solved(document, **formulation):
    document = document | {"formulation": document["formulation"] | formulation}
    return mhsolve.solve(mhsolve.load(document), time_limit=20)


def price_faults(document, result):
    level, slopes = document["formulation"]["reservation_utility"], []
    for step in (-STEP, STEP):
        moved = solved(document, reservation_utility=level + step).objective
        slopes.append(np.inf if moved is None else (result.objective - moved) / step)
    price = result.multipliers["participation"]
    room = 0.01 * (0.01 + price)
    if not min(slopes) - room <= price <= max(slopes) + room:
        yield f"participation is priced at {price}, but the value moves by {slopes}"


def unit_faults(document, result, seed):
    random, other = np.random.default_rng(seed), copy.deepcopy(document)
    factor, level, money = (10.0 ** random.integers(*x) for x in ((-4, 5), (0, 6), (-4, 7)))
    other["utility"] = {
        "agent": f"{factor} * ({document['utility']['agent']} + {level})",
        "principal": f"{money} * (q - c + {level})",
    }
    reserve = factor * (document["formulation"]["reservation_utility"] + level)
    again = solved(other, reservation_utility=reserve)
    value = None if again.objective is None else again.objective / money - level
    # Rounding in a price, times a range of 1e7, can keep the wider class's own gap open.
    unsettled = any("not settled" in note for note in (*result.notes, *again.notes))
    if (
        (again.status != result.status and not unsettled)
        or value is None
        or not abs(value - result.objective) < MISS
    ):
        yield f"{result.status} at {result.objective}, but {again.status} at {value} in other units"


def run(kind, seed):
    document = draw(kind, seed)
    try:
        result = solved(document)
        with np.errstate(all="ignore"):
            found = list(faults(document, result))
        if result.status in ("optimal", "feasible") and seed % 4 == 0:
            found += price_faults(document, result)
        if result.status in ("optimal", "feasible") and seed % 4 == 1:
            found += unit_faults(document, result, seed)
    except mhsolve.SolverError:
        return {"auto": "gave up"}, []
    except Exception:
        return {"auto": "traceback"}, [traceback.format_exc(-3)]
    return {"auto": result.status}, found


def faults(document, result):
    mixing = document["formulation"]["lotteries"] == "action"
    expected = exhaustive_lottery(document) if mixing else exhaustive(document)
    if result.status not in ("optimal", "feasible"):
        if expected > -np.inf:
            yield f"missed: {result.status}, but the exhaustive search found {expected}"
        return
    if result.bound is not None and result.bound < expected - MISS:
        yield f"bound {result.bound}, but the exhaustive search found {expected}"
    if result.objective < expected - MISS:
        yield f"missed: {result.objective}, but the exhaustive search found {expected}"
    form, value = document["formulation"], 0.0
    free = document | {"formulation": form | {"reservation_utility": -np.inf}}
    for told in result.recommendations:
        a = told["at"]["a"]
        rows = sorted((r["at"] for r in result.contract if r["at"]["a"] == a), key=lambda r: r["q"])
        each = worth(free, np.array([[at["c"] for at in rows]]), room=1e-7)
        value += told["probability"] * each[document["grids"]["action"]["a"].index(a), 0]
    utility = document["utility"]["agent"]
    got = sum(row["probability"] * value_of(utility, row["at"]) for row in result.contract)
    if got < form["reservation_utility"] - 1e-7:
        yield f"the agent gets only {got}"
    if not abs(value - result.objective) < MISS:
        yield f"claims {result.objective}, but is worth {value}"
    for name in set(constraints.broken(document, result.contract)):
        yield f"the constraint {name} fails"
