"""Hidden types, actions and outputs, against a plain program that lists every strategy.

A strategy is a claimed type, and for each recommendation an action and a rule for reporting output.
The plain program is on a grid, so with continuous pay it can only refute a bound from below. Every
contract is also put through its rows. Half the problems are solved in other units and at other
levels, which may change nothing but the objective's own.
"""

import itertools
from collections import defaultdict
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import mhsolve
from mhsolve.errors import NotApplicableError
from tests import reference
from tests.random_problems import pick
from tests.stress import failures_noted
from tests.stress.constraints import LINES, lines, slack

KINDS = ("types and actions", "types and actions, continuous", "sure pay on a grid")
SHARE = 0.025
MOST_STRATEGIES = 600  # after one claim
AGENT = [
    "sqrt(c) - s * a^2",
    "s * log(0.2 + c) - 0.3 * a",
    "c^(0.2 + 0.6 * s) - 0.4 * a",
    "cara(c - s * a, 1)",
    "c - s * a",
    "sqrt(c + s * q) - 0.5 * a",
    "log(1 + c + a * q) - s * a",
    "c^2 / (s + c^2) - 0.2 * a",
    "crra(0.05 + c, 3) - s * a",
]
PRINCIPAL = ["q - c", "q - c", "q - c - s * a", "cara(q - c, 0.3)"]


def draw(seed, kind=KINDS[0]):
    random = np.random.default_rng([16, seed, KINDS.index(kind)])
    hidden = [
        w for w, p in (("type", 0.85), ("action", 0.8), ("output", 0.3)) if random.random() < p
    ]
    while True:
        types, actions, inputs, outputs = map(int, random.integers((1, 1, 1, 2), (5, 5, 3, 4)))
        inputs = inputs if random.random() < 0.3 else 1
        options = actions ** ("action" in hidden) * outputs ** (outputs * ("output" in hidden))
        if options ** (actions * inputs) <= MOST_STRATEGIES:
            break
    typed = kind != KINDS[2] or random.random() < 0.4
    types = types if typed else 1
    traits = np.sort(random.uniform(0.1, 1, types)).round(2).tolist()
    effort = np.linspace(0, 1, actions)
    lean = effort[:, None, None] * np.repeat(traits, inputs)[:, None] * np.linspace(-2, 2, outputs)
    p = np.exp(lean + pick(random, [0, 0.2, 0.6]) * random.normal(size=lean.shape))
    if "output" not in hidden and random.random() < 0.25:
        p *= (random.random(p.shape) < 0.7) | (p == p.max(2, keepdims=True))
    p = (p / p.sum(2, keepdims=True)).reshape(-1, outputs)
    pay = {"min": 0, "max": 4, "points": int(random.integers(3, 8))}
    grids = {"compensation": {"c": pay | {"continuous": kind == KINDS[1]}}}
    grids |= {"output": {"q": [0.5 + 2.0 * q for q in range(outputs)]}}
    grids |= {"action": {"a": effort.tolist()}}
    utility = {"agent": pick(random, AGENT), "principal": pick(random, PRINCIPAL)}
    if inputs > 1:
        grids["input"] = {"k": [0.0, 1.0]}
        utility = {"agent": f"{utility['agent']} + 0.1 * s * k", "principal": "q - c - 0.2 * k"}

    lotteries = {KINDS[0]: ["all", "all", "compensation"], KINDS[2]: ["none", "none", "action"]}
    form = {"hidden": hidden, "binding": bool(random.random() < 0.1 and kind != KINDS[2])}
    form["lotteries"] = pick(random, lotteries.get(kind, ["all", "none", "action", "compensation"]))
    if random.random() < 0.15:
        form["implement"] = {"a": float(pick(random, effort))}
    document = {"grids": grids, "utility": utility, "technology": {"table": p.tolist()}}
    own = [{"mass": round(random.uniform(0.1, 2), 2), "parameters": {"s": s}} for s in traits]
    if random.random() < 0.4:
        form |= {"objective": "agent", "wealth": round(random.uniform(-1.5, 1), 2)}
        own = [entry | {"weight": round(random.uniform(0.5, 2), 2)} for entry in own]
    else:
        at = {"c": np.float64(random.uniform(0.1, 2)), "a": 0.0, "q": 1.0, "k": 0.0}
        for entry in own:
            level = float(reference.value(utility["agent"], at | entry["parameters"]))
            entry["reservation_utility"] = level if random.random() < 0.9 or not typed else "none"
        form["reservation_utility"] = level
    if random.random() < 0.35:
        document["constraints"] = {
            name: {name[:3]: pick(random, LINES[name]).format(t=round(random.uniform(0.05, 1), 3))}
            for name in random.permutation(list(LINES))[: random.integers(1, 3)].tolist()
        }
    if typed:
        return document | {"formulation": form, "types": {f"t{i}": t for i, t in enumerate(own)}}
    return document | {"formulation": form, "parameters": {"s": traits[0]}}


def types_of(document):
    level = document["formulation"].get("reservation_utility")
    alone = {"mass": 1, "parameters": document.get("parameters"), "reservation_utility": level}
    return document.get("types") or {None: alone}


def moved(document, seed):
    """The problem in other units and at other levels, and the way back from its objective."""
    random, form, types = np.random.default_rng(seed), document["formulation"], types_of(document)
    unit, money = (float(10.0 ** random.integers(-6, 7)) for _ in range(2))
    level, profit = pick(random, [0, -1e3, 1e5]), pick(random, [0, 1e5])
    agent, principal = document["utility"].values()
    utility = {
        "agent": f"{unit!r} * ({agent} + {level} * s)",
        "principal": f"{money!r} * ({principal} + {profit})",
    }
    heads, new = sum(own["mass"] for own in types.values()), {}
    for name, own in types.items():
        least = own.get("reservation_utility")
        if isinstance(least, float):
            own = own | {"reservation_utility": unit * (least + level * own["parameters"]["s"])}
        new[name] = own
    if "wealth" in form:
        form = form | {"wealth": money * (form["wealth"] - profit * heads)}
        shift = sum(t["mass"] * t.get("weight", 1) * t["parameters"]["s"] for t in types.values())
        factor, shift = unit, level * shift
    else:
        factor, shift = money, profit * heads
        form = form | {"reservation_utility": own["reservation_utility"]}
    changed = {"utility": utility, "formulation": form} | ({} if None in new else {"types": new})
    return document | changed, lambda objective: objective / factor - shift


class Plain:
    """Rows over the columns y(type, action, input, output, pay) = mass × the chance of that pay."""

    def __init__(self, document, columns=None):
        self.document, self.form = document, document["formulation"]
        self.types = list(types_of(document).values())
        roles = ("action", "input", "output", "compensation")
        self.actions, self.inputs, self.outputs, pays = (
            reference.points(document, r) for r in roles
        )
        shape = [len(x) for x in (self.actions, self.types, self.inputs, self.outputs)]
        self.p = np.reshape(document["technology"]["table"], shape)
        self.blocks = [
            (t, a, k)
            for t, a, k in np.ndindex(shape[1], shape[0], shape[2])
            if self.actions[a] == self.form.get("implement", self.actions[a])
        ]
        every = itertools.product(self.blocks, range(shape[3]), pays)
        self.columns = columns or [(*block, q, pay["c"]) for block, q, pay in every]
        self.t, self.a, self.k, self.q, self.c = map(np.array, zip(*self.columns))
        self.chance = self.p[self.a, self.t, self.k, self.q]
        self.mass = np.array([own["mass"] for own in self.types])[self.t]

    def at(self, t=None, a=None, q=None):
        """Each column's variables, or those of another type, action or true output."""
        traits = [own["parameters"] for own in self.types]
        given = zip((traits, self.actions, self.inputs, self.outputs), (t, a, None, q))
        at = {"c": self.c}
        for (points, other), own in zip(given, (self.t, self.a, self.k, self.q)):
            for name in points[0]:
                at[name] = np.array([x[name] for x in points])[own if other is None else other]
        return at

    def value(self, formula, **other):
        return reference.value(formula, self.at(**other)) + 0 * self.c

    def allowed(self, c=0.0):
        tests, at = lines(self.document, "always"), self.at()
        each = [
            {name: x[i] + c * (name == "c") for name, x in at.items()} for i in range(len(self.c))
        ]
        return np.array([all(reference.value(test, x) for _, test in tests) for x in each])

    def block(self, t, a, k):
        return (self.t == t) & (self.a == a) & (self.k == k)

    def rows(self):
        """The objective; and rows, their least values, and whether they must equal those."""
        agent, principal = (self.chance * self.value(u) for u in self.document["utility"].values())
        exact, rows = self.form["binding"], []
        if "wealth" in self.form:
            weight = np.array([own.get("weight", 1) for own in self.types])[self.t]
            objective = self.mass * weight * agent
            rows.append((self.mass * principal, -self.form["wealth"], exact))
        else:
            objective, levels = (
                self.mass * principal,
                [t["reservation_utility"] for t in self.types],
            )
            rows += [(agent * (self.t == t), u, exact) for t, u in enumerate(levels) if u != "none"]
        more = [
            self.mass * self.chance * slack(f, self.at())
            for _, f in lines(self.document, "on_average")
        ]
        for block, q in itertools.product(self.blocks, range(len(self.outputs))):
            here, below = (self.block(*block) & (self.q == r) for r in (q, q - 1))
            more += [here * slack(f, self.at()) for _, f in lines(self.document, "given_output")]
            for _, formula in lines(self.document, "increasing") if q else ():
                more.append((1.0 * here - below) * self.value(formula))
        for true, claimed in itertools.product(range(len(self.types)), repeat=2):
            if true == claimed or "type" in self.form["hidden"]:
                more += list(agent * (self.t == true) - self.strategies(true, claimed))
        return objective, *map(np.array, zip(*rows, *((row, 0, False) for row in more)))

    def strategies(self, true, claimed):
        """The true type's utility from each."""
        outputs, hidden = range(len(self.outputs)), self.form["hidden"]
        rules = [outputs]
        if "output" in hidden:
            rules = list(itertools.product(outputs, repeat=len(outputs)))
        every, agent = np.zeros((1, len(self.c))), self.document["utility"]["agent"]
        for t, a, k in (block for block in self.blocks if block[0] == claimed):
            options, here = [], self.block(t, a, k)
            for b in range(len(self.actions)) if "action" in hidden else [a]:
                u = [self.p[b, true, k, q] * self.value(agent, t=true, a=b, q=q) for q in outputs]
                options += [here * sum(u[q] * (self.q == r[q]) for q in outputs) for r in rules]
            every = (every[:, None] + np.array(options)).reshape(-1, len(self.c))
        return every

    def optimum(self):
        """The y are followed by the blocks' masses, and a switch for each y where pay is sure."""
        objective, rows, least, exact = self.rows()
        n, blocks, outputs = len(self.c), len(self.blocks), range(len(self.outputs))
        cells = np.array([self.block(*b) & (self.q == q) for b in self.blocks for q in outputs])
        pools = np.arange(len(self.types))[:, None] == [t for t, _, _ in self.blocks]
        sure = self.form["lotteries"] in ("none", "action")
        widths = (n, blocks, n * sure)

        def between(low, high, *parts):
            count = len(next(x for x in parts if x is not None))
            filled = [np.zeros((count, w)) if x is None else x for x, w in zip(parts, widths)]
            return LinearConstraint(np.hstack(filled), low, high)

        constraints = [
            between(least, np.where(exact, least, np.inf), rows, None, None),
            between(0, 0, cells, -np.eye(blocks).repeat(len(outputs), 0), None),
            between(1, 1, None, pools, None),
        ]
        if sure:
            constraints.append(between(0, np.inf, -np.eye(n), None, np.eye(n)))
            constraints.append(between(0, 1, None, None, cells))
        whole = np.repeat([0, self.form["lotteries"] in ("none", "compensation"), 1], widths)
        found = milp(
            np.append(-objective, np.zeros(sum(widths[1:]))),
            constraints=constraints,
            integrality=whole,
            bounds=Bounds(0, np.append(self.allowed(), np.ones(sum(widths[1:])))),
            options={"mip_rel_gap": 1e-9, "time_limit": 10},
        )
        return -found.fun if found.status == 0 else -np.inf if found.status == 2 else np.nan


def worth(document, contract):
    """The contract's value, and the most by which it misses a row of the plain program."""
    names, masses, columns = list(types_of(document)), defaultdict(float), []
    for row in contract:
        at, grids = row["at"], document["grids"]
        a, q = grids["action"]["a"].index(at["a"]), grids["output"]["q"].index(at["q"])
        columns.append((names.index(row.get("type")), a, int(at.get("k", 0)), q, at["c"]))
        masses[columns[-1][:3]] += row["probability"]
    y = np.array(
        [masses[column[:3]] * row["conditional"] for column, row in zip(columns, contract)]
    )
    plain = Plain(document, columns)
    objective, rows, least, exact = plain.rows()
    short = np.where(exact, abs(least - rows @ y), least - rows @ y)
    allowed = plain.allowed() | plain.allowed(1e-12) | plain.allowed(-1e-12)
    return objective @ y, short.max() if allowed.all() else np.inf


def run(kind, seed, methods=("lp", "dw", "hybrid")):
    document, statuses, wrong = draw(seed, kind), {}, []
    stated, back = moved(document, seed) if seed % 2 else (document, float)
    expected = Plain(document).optimum()
    for method in methods:
        with failures_noted(method, statuses, wrong), suppress(NotApplicableError):
            problem = mhsolve.load(stated)
            result = mhsolve.solve(problem, method, time_limit=10)
            faults = list(_faults(document, result, back, expected))
            # `lp` stands in for a range with lotteries over its points, even where pay is sure.
            if (
                kind == KINDS[1]
                and method == "lp"
                and document["formulation"]["lotteries"] in ("none", "action")
            ):
                faults = []
            elif result.status in ("optimal", "feasible"):
                faults += _unverified(problem, result)
            statuses[method] = result.status
            wrong += [f"{method}: {fault}" for fault in faults]
    return statuses, wrong


def _faults(document, result, back, expected):
    room = 2e-6 * (1 + abs(expected if np.isfinite(expected) else 0))  # milp's own tolerance
    if result.status == "infeasible" and expected > -np.inf:
        yield f"infeasible, but the plain program found {expected}"
    elif result.bound is not None and back(result.bound) < expected - room:
        yield f"bound {back(result.bound)}, but the plain program found {expected}"
    if result.status in ("optimal", "feasible"):
        value, missed = worth(document, result.contract)
        if missed > 1e-7 or abs(value - back(result.objective)) > room:
            yield f"{back(result.objective)}, but it is worth {value} and misses a row by {missed}"


def _unverified(problem, result):
    found = mhsolve.verify(problem, result)
    proved = result.status == "optimal" and result.bound_kind != "solver"
    same = result.continuous or not any(grid.continuous for grid in problem.choice.grids)
    return found["faults"] + ["verify leaves a gap"] * bool(
        proved and same and not found["optimal"]
    )
