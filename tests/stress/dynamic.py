"""Repeated contracts with every feature, alone and together, against a plain LP.

With continuous pay the plain LP is on a grid, so it can only refute a bound from below. Each result
must also verify and print, and keep its contract's worth when utilities are shifted and rescaled.
"""

import copy
import json
import math

import numpy as np

import mhsolve
from mhsolve.tools.verification import verify
from tests import plain_repeated, reference
from tests.random_problems import pick
from tests.stress import failures_noted

KINDS = ("dynamic", "dynamic, continuous")
SHARE = 0.012
AGENTS = [
    "2 * sqrt(c) - {cost}",
    "log(0.2 + c) - {cost}",
    "c - {cost}",
    "cara(c + 0.3 * q, 0.8) - 0.3 * {cost}",
    "sqrt(c + 0.4 * q) - {cost}",
    "sqrt(c) * (2 - {cost})",
    "(0.1 + c)^(0.6 - 0.3 * {cost})",
]
PRINCIPALS = ["q - c", "q - c", "q - c - 0.2 * c^2", "sqrt(4 + q - c)"]
LINES = {
    "always": [
        "c <= q * {t} + 0.7",
        "w >= {w} - 3 * {t} * q",
        "c + 0.2 * w <= 0.2 * {w} + 2 * {t}",
    ],
    "on_average": ["c <= 0.5 + {t}", "w >= {w} - {t}", "c^2 - q <= {t}", "c + w <= {w} + 2"],
    "given_output": ["sqrt(c) + 0.7 * w >= {t} * q + 0.7 * {w} - 0.5", "c <= 0.5 + {t} * q"],
    "increasing": ["c", "q - c", "w", "c + {t} * w"],
}


def draw(seed, continuous=False):
    random = np.random.default_rng([17, seed, continuous])

    def chance(p):
        return random.random() < p

    def some(low, high):
        return round(random.uniform(low, high), 3)

    grids = {
        "compensation": {"c": {"min": 0, "max": 2, "points": int(random.integers(3, 7))}},
        "output": {"q": [0, 1, 2][: random.integers(2, 4)]},
    }
    if chance(0.8):
        grids["action"] = {"a": [0, 0.5, 1][: random.integers(2, 4)]}
    cost = f"({some(0.05, 0.6)} * a^2)" if "action" in grids else "0"
    agent, principal = pick(random, AGENTS).format(cost=cost), pick(random, PRINCIPALS)
    hidden = pick(random, [["action"], ["action"], ["output"], ["action", "output"], []])
    beta = pick(random, [0.5, 0.7, 0.9])
    form, document = {"discount": beta, "hidden": hidden}, {"model": "repeated", "grids": grids}
    seen, form["history"] = "output" not in hidden, 5
    if chance(0.2):
        grids["input"], principal = {"i": [0, 1]}, f"{principal} - {some(0, 0.3)} * i"
    if chance(0.45):
        grids["state"], form["initial_state"] = {"k": [0, 1]}, {"k": int(random.integers(2))}
        principal += f" + {some(0, 0.5)} * k"
        agent += pick(random, ["", f" + {some(-0.3, 0.3)} * k", " + 0.1 * k * c"])
        rule = pick(random, ["n", "n", "1 - k", *(["min(q, 1)", "n * min(q, 1)"] * seen)])
        document["transition"] = {"k": rule}
        if rule[0] == "n":
            grids["compensation"]["n"] = [0, 1]
            principal += pick(random, [" - 0.3 * n", " - 0.2 * n * (1 + c)"])
    if chance(0.25):
        form["principal_discount"] = pick(random, [0.4, 0.8, 0.95])
    lifetime = 1 / (1 - beta)
    if chance(0.35):
        form["periods"] = int(random.integers(1, 5))
        lifetime *= 1 - beta ** form["periods"]

    at = {"c": np.array([0.0, 2.0]), "q": 1, "a": 0.3, "k": 0}
    low, high = reference.value(agent, at)
    ends = [
        x * periods for x in (low, high) for periods in (lifetime, 1)[: 1 + ("periods" in form)]
    ]
    promises = np.linspace(min(ends), max(ends), random.integers(4, 8) - continuous) + some(
        -0.1, 0.1
    )
    grids["promise"] = {"w": promises.tolist()}
    form["initial_promise"] = start = float(lifetime * (low + some(0.2, 0.8) * (high - low)))
    if chance(0.35):
        tests = ["stop == 1", *(["q == 1", "stop * q >= 1"] * seen)]
        document["endings"] = {
            name: {
                "when": pick(random, tests),
                "agent": f"{start + some(-1, 1)!r}{pick(random, ['', ' + 0.1 * c'])}",
                "principal": some(-1, 2),
            }
            for name in ("sold", "quit")[: random.integers(1, 3)]
        }
        if any("stop" in ending["when"] for ending in document["endings"].values()):
            grids["compensation"]["stop"] = [0, 1]
    document["constraints"] = {
        kind: {kind[:3]: pick(random, lines).format(t=some(0.1, 1), w=round(start, 3))}
        for kind, lines in LINES.items()
        if chance(0.15)
    }
    roles = ("action", "state", "input")
    rows = math.prod(len(reference.points(document, role)) for role in roles)
    table = random.dirichlet(np.ones(len(grids["output"]["q"])), rows)
    if chance(0.2) and seen:
        table[0] = np.eye(table.shape[1])[0]
    grids["compensation"]["c"]["continuous"] = continuous
    utility = {"agent": agent, "principal": principal}
    return document | {
        "utility": utility,
        "technology": {"table": table.tolist()},
        "formulation": form,
    }


def rescaled(document, seed):
    """A twin in other units, and how its value follows from the first's."""
    random, twin = np.random.default_rng([18, seed]), copy.deepcopy(document)
    form, (money, scale) = twin["formulation"], (10.0 ** random.integers(-5, 6, 2)).tolist()
    plain = not (twin.get("endings") or twin["constraints"] or "periods" in form)
    level, gift = (pick(random, [0, 30, -1e4]) * plain for _ in range(2))
    if twin["constraints"]:
        scale = 1.0
    twin["utility"] = {
        "agent": f"{scale!r} * ({twin['utility']['agent']} + {level})",
        "principal": f"{money!r} * ({twin['utility']['principal']} + {gift})",
    }
    for ending in twin.get("endings", {}).values():
        ending |= {"agent": f"{scale!r} * ({ending['agent']})"}
        ending["principal"] *= money
    lift, promise = level / (1 - form["discount"]), twin["grids"]["promise"]
    promise["w"] = [scale * (w + lift) for w in promise["w"]]
    form["initial_promise"] = scale * (form["initial_promise"] + lift)
    gifts = gift / (1 - form.get("principal_discount", form["discount"]))
    return twin, lambda value: value / money - gifts


def run(kind, seed):
    document = draw(seed, "continuous" in kind)
    expected, statuses, wrong = plain_repeated.value(document), {}, []
    twin, back = rescaled(document, seed)
    solves, other = {"auto": (document, None, float)}, ("lp", "dw")[seed % 2]
    if "continuous" not in kind:
        solves |= {"rescaled": (twin, None, back), other: (document, other, float)}
    for name, (stated, method, plain) in solves.items():
        with failures_noted(name, statuses, wrong):
            problem = mhsolve.load(stated)
            result = mhsolve.solve(problem, method, time_limit=120)
            statuses[name] = result.status
            wrong += [f"{name}: {fault}" for fault in _faults(problem, result, plain, expected)]
    return statuses, wrong


def _faults(problem, result, plain, expected):
    room = 1e-6 * (1 + abs(expected or 0))
    if expected is not None and result.status == "infeasible":
        yield f"infeasible, but the plain LP found {expected}"
    if expected is not None and result.bound is not None and plain(result.bound) < expected - room:
        yield f"bound {plain(result.bound)}, but the plain LP found {expected}"
    if result.status not in ("optimal", "feasible"):
        return
    found = plain(result.objective)
    if not result.continuous and (expected is None or found > expected + room):
        yield f"{found}, but the plain LP found {expected}"
    if result.status == "optimal" and expected is not None and found < expected - room:
        yield f"optimal at {found}, but the plain LP found {expected}"
    checked = verify(problem, json.loads(json.dumps(result.to_dict())))
    if not checked["valid"] or checked["optimal"] != (result.status == "optimal"):
        yield f"{result.status}, but verify says {checked['faults']} {checked['notes']}"
    if max(map(len, str(result).splitlines())) > 80 or not result.simulate(2):
        yield "the summary is too wide, or there is no history"
