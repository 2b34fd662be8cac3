"""Continuous actions: no deviation on a fine scan may pay, and finer grids must approach the value.

The scan and the technology are computed here, from the problem's text. A grid of actions is easier
on the principal in its deviations and harder in its recommendations, so it is no bound either way.
"""

import copy
from collections import defaultdict

import numpy as np

import mhsolve
from tests import reference
from tests.random_problems import pick
from tests.stress import failures_noted

KINDS = ("effort", "effort, unusual")
SHARE = 0.02
SCAN = 100_000
GRIDS = (41, 1281)
SUCCESS = ["{s} * a", "{s} * a^0.6", "1 - exp(-3 * {s} * a)", "0.1 + 0.8 * {s} * a^2"]
SUCCESS += ["1 / (1 + exp(-12 * {s} * (a - 0.4)))", "min(0.9, 2 * {s} * a)"]
DENSITIES = ["exp(-(q - 3 * a)^2 / {s})", "(1 + (q - 3 * a)^2 / {s})^-1.2", "exp(-q / (0.3 + a))"]
DENSITIES += ["1 + {s} * (2 * a - 1) * (q - 1.5) / 1.6", "exp(4 * {s} * q * (a - 0.5))"]
AGENTS = ["sqrt(c) - {k} * a^2", "log(0.2 + c) - {k} * a^2", "-exp(-(c - {k} * a^2))"]
AGENTS += ["2 * sqrt(c) - {k} * a", "sqrt(c) + {k} * sqrt(1.1 - a)", "-1 / (0.5 + c) - {k} * a^1.5"]
ODD_AGENTS = ["c - {k} * a^2", "sqrt(1 + c - {k} * a^2)", "(0.1 + c)^(0.4 + 0.2 * a) - {k} * a^2"]
RULES = [
    {"always": {"cap": "c <= 0.3 + 0.5 * q"}},
    {"always": {"floor": "c >= 0.3 * a"}},
    {"always": {"most": "a <= 0.45"}},
    {"on_average": {"budget": "c <= 0.6"}},
    {"on_average": {"work": "a >= 0.55"}},
    {"given_output": {"stay": "sqrt(c) >= 0.3"}},
    {"increasing": {"pay": "c"}},
]


def draw(seed, unusual=False):
    random = np.random.default_rng([15, seed, unusual])
    s, k = np.round(random.uniform(0.3, 1, 2), 2)
    pay = {"min": 0, "max": 4} | ({"points": 21} if random.random() < 0.25 else {})
    grids = {"compensation": {"c": pay}, "action": {"a": {"min": 0, "max": 1}}}
    if random.random() < 0.5:
        success = pick(random, SUCCESS).format(s=s)
        grids["output"], technology = (
            {"q": [0, 3]},
            {"probabilities": [f"1 - ({success})", success]},
        )
    else:
        grids["output"] = {"q": np.linspace(0, 3, pick(random, [3, 5, 12])).tolist()}
        technology = {"density": pick(random, DENSITIES).format(s=s)}
    agent = pick(random, ODD_AGENTS if unusual and random.random() < 0.4 else AGENTS).format(k=k)
    classes = ["all", "compensation"] + ["action", "none"] * (unusual or "points" not in pay)
    form = {"lotteries": pick(random, classes), "binding": bool(random.random() < 0.15)}
    if random.random() < 0.3:
        form |= {"objective": "agent", "wealth": round(random.uniform(-0.5, 0.5), 2)}
    else:
        at = {"c": np.float64(random.uniform(0, 1.2)), "a": np.float64(0.3)}
        form["reservation_utility"] = round(float(reference.value(agent, at)), 3)
    if random.random() < 0.15:
        form["implement"] = {"a": pick(random, [0.2, 0.5, 0.8, 1])}
    document = {"grids": grids, "technology": technology, "formulation": form}
    document["utility"] = {"agent": agent, "principal": "q - c"}
    if unusual and random.random() < 0.7:
        document["constraints"] = pick(random, RULES)
    return document


def utilities(document, rows, actions):
    """What one recommendation's contract gives the agent at each action."""
    outputs, technology = np.array(document["grids"]["output"]["q"]), document["technology"]
    a = actions[:, None]
    if "density" in technology:
        p = reference.value(technology["density"], {"a": a, "q": outputs})
    else:
        p = np.hstack([reference.value(text, {"a": a}) for text in technology["probabilities"]])
    p = p / p.sum(1, keepdims=True)
    q, c = (np.array([row["at"][name] for row in rows]) for name in ("q", "c"))
    u = reference.value(document["utility"]["agent"], {"a": a, "c": c})
    return (p[:, outputs.searchsorted(q)] * u) @ [row["conditional"] for row in rows]


def best_gain(document, result):
    by_action = defaultdict(list)
    for row in result.contract:
        by_action[row["at"]["a"]].append(row)
    scans = (
        utilities(document, rows, np.append(told, np.linspace(0, 1, SCAN)))
        for told, rows in by_action.items()
    )
    return max(u.max() - u[0] for u in scans)


def on_grid(document, points):
    twin = copy.deepcopy(document)
    twin["grids"]["action"]["a"]["points"] = points
    return mhsolve.solve(mhsolve.load(twin), time_limit=20)


def faults(document, result, grids=GRIDS):
    if result.status in ("optimal", "feasible"):
        if (gain := best_gain(document, result)) > 1e-8:
            yield f"the agent gains {gain}"
        checked = mhsolve.verify(mhsolve.load(document), result).to_dict()
        if not checked["valid"] or checked["optimal"] != (result.status == "optimal"):
            yield f"verify disagrees: {checked['faults']} {checked['notes']}"
    if result.status not in ("optimal", "infeasible") or not grids:
        return
    try:
        coarse, fine = (on_grid(document, points) for points in grids)
    except mhsolve.SolverError:  # the grids' own campaigns count that
        return
    if result.status == "infeasible":
        if fine.status == "optimal":
            yield f"infeasible, but a fine grid gives {fine.objective}"
    elif fine.status == "infeasible":
        yield f"{result.objective}, but a fine grid is infeasible"
    elif fine.status == "optimal":
        # The error falls as the step, which is 32 times smaller, unless the coarse grid was lucky.
        errors = [abs(x.objective - result.objective) for x in (coarse, fine) if x.contract]
        if errors[-1] > errors[0] / 8 + 3e-3:
            yield f"{result.objective}, but grids give {coarse.objective} and {fine.objective}"


def run(kind, seed):
    document, statuses, wrong, values = draw(seed, "unusual" in kind), {}, [], []
    is_continuous = "points" not in document["grids"]["compensation"]["c"]
    for method in ("dw", "hybrid")[: 1 + (is_continuous and seed % 2)]:
        with failures_noted(method, statuses, wrong):
            result = mhsolve.solve(mhsolve.load(document), method, time_limit=30)
            statuses[method] = result.status
            grids = GRIDS if method == "dw" and "unusual" not in kind else ()
            wrong += [f"{method}: {fault}" for fault in faults(document, result, grids)]
            values += [result.objective] * (result.status == "optimal")
    if values and np.ptp(values) > 1e-7:
        wrong.append(f"the methods disagree: {values}")
    return statuses, wrong
