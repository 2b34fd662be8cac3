"""Screening with up to 30 types and two traits, against plain programs that hold every lie.

With ranges the reference is SLSQP, on grids an LP, and on grids without lotteries an integer
program. A reference's menu counts only if it passes the plain audit, and is then a witness: no
bound may lie below it, and nothing that is called optimal may be worse.
"""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

import mhsolve
from mhsolve.tools.verification import verify
from tests.random_problems import pick
from tests.reference import points, value
from tests.stress import failures_noted

KINDS = ("types on ranges", "types on grids", "types without lotteries")
SHARE = 0.02
TIME_LIMIT = 30
# The agent, the principal, whose problem it is, and the ranges of x and t. a and b are in [1, 2].
ECONOMIES = [
    ("log(t) - (x / a)^(1 + b) / (1 + b)", "x - t", "agent", (0.05, 5), (0.05, 5)),
    ("2 * sqrt(t) - b * (x / a)^2 / 2", "x - t", "agent", (0, 6), (0, 6)),
    ("-exp(-(t - b * (x / a)^3 / 3))", "x - t", "agent", (0, 4), (0, 4)),
    ("(t^(b / 3) * (1 - x / (3 * a))^(1 - b / 3))^0.5", "x - t", "agent", (0, 2.9), (0.01, 4)),
    ("a * x - x^2 / (2 * b) - t", "t - 0.5 * x", "principal", (0, 4), (0, 6)),
    ("a * x^(b / 3) - t", "t - x", "principal", (0, 4), (0, 5)),
    ("t - a * x - (b - 1) * x^2", "4 * sqrt(x) - t", "principal", (0, 5), (0, 9)),
    ("1 - exp(-b * (a * x - t))", "t - x^2 / 2", "principal", (0, 2.5), (0, 5)),
]
LIMITS = {"cap": ("x", "0.7 * a"), "floor": ("0.2 * b", "t"), "ratio": ("t", "1.1 * x + 0.1")}
MEANS = {"quota": ("x", "0.8"), "spread": ("t^2", "1.5"), "access": ("0.9", "x")}


def make(kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    agent, principal, objective, *ranges = pick(random, ECONOMIES)
    most = 3 if kind == "types without lotteries" else 6
    traits = [
        np.unique(random.uniform(1, 2, random.integers(least, most + least - 1)).round(3)).tolist()
        for least in (2, 1)
    ]
    if kind == "types on ranges" and random.random() < 0.3:
        traits = [np.linspace(1, 2, random.integers(2, 31)).tolist(), traits[1][:1]]
    grids = {name: {"min": low, "max": high} for name, (low, high) in zip("xt", ranges)}
    for grid in grids.values() if kind != "types on ranges" else ():
        grid["points"] = int(random.integers(5, 11))
    form = {"objective": objective, "lotteries": "all" if kind == "types on grids" else "none"}
    if objective == "agent":
        form["wealth"] = pick(random, [0, 0, -0.2, 0.3])
    else:
        form["reservation_utility"] = pick(random, [0, 0, 0.1])
    constraints = {}
    for name, choices in (("always", LIMITS), ("on_average", MEANS)):
        if random.random() < 0.35:
            chosen = pick(random, list(choices))
            constraints[name] = {chosen: " <= ".join(choices[chosen])}
    mass = pick(random, ["1", "1 / a^3", "exp(-8 * (a - 1.4)^2) * b", "exp(-9 * (a - b)^2)"])
    return {
        "model": "screening",
        "grids": {"type": dict(zip("ab", traits)), "allocation": grids},
        "population": {"mass": mass, "total": 1},
        "utility": {"agent": agent, "principal": principal},
        "formulation": form,
        "constraints": constraints,
    }


class Plain:
    """A document's rows, for types down the side and bundles along the top."""

    def __init__(self, document):
        self.document, self.form = document, document["formulation"]
        types = points(document, "type")
        self.traits = {name: np.array([[own[name]] for own in types]) for name in types[0]}
        mass = (value(document["population"]["mass"], self.traits) * np.ones((len(types), 1)))[:, 0]
        self.count, self.mass = len(types), mass / mass.sum()

    def table(self, formula, x):
        return value(formula, self.traits | {"x": x[:, 0], "t": x[:, 1]}) * np.ones(
            (self.count, len(x))
        )

    def slacks(self, kind, x):
        tests = self.document["constraints"].get(kind, {}).values()
        sides = (test.split(" <= ") for test in tests)
        return [self.table(high, x) - self.table(low, x) for low, high in sides]

    def rows(self, x, share):
        """The objective, and then every slack, where type s gets bundle j with share[s, j]."""
        u, v = (self.table(self.document["utility"][who], x) for who in ("agent", "principal"))
        told = u @ share.T
        own, profit = told.diagonal(), self.mass @ (v * share).sum(1)
        first = [self.mass @ own, profit + self.form.get("wealth", 0)]
        if self.form["objective"] == "principal":
            first = [profit, *(own - self.form["reservation_utility"])]
        means = [self.mass @ (slack * share).sum(1) for slack in self.slacks("on_average", x)]
        lies = (own[:, None] - told)[~np.eye(self.count, dtype=bool)]
        return np.concatenate([first, means, lies])

    def audit(self, x, share):
        """The menu's value, and the most by which it misses anything."""
        rows = self.rows(x, share)
        tests = [slack[share > 0].min() for slack in self.slacks("always", x)]
        return rows[0], -min(0, *rows[1:], *tests, -abs(share.sum(1) - 1).max())

    def on_grids(self):
        x = np.array([[at["x"], at["t"]] for at in points(self.document, "allocation")])
        size = self.count * len(x)
        level = self.rows(x, np.zeros((self.count, len(x))))
        matrix = np.transpose(
            [self.rows(x, e.reshape(self.count, -1)) - level for e in np.eye(size)]
        )
        allowed = np.ones((self.count, len(x)), bool)
        for slack in self.slacks("always", x):
            allowed &= slack >= -1e-15
        once = LinearConstraint(np.kron(np.eye(self.count), np.ones(len(x))), 1, 1)
        sure = self.form["lotteries"] == "none"
        found = milp(
            -1e3 * matrix[0],
            constraints=[LinearConstraint(1e3 * matrix[1:], -1e3 * level[1:]), once],
            integrality=np.full(size, sure),
            bounds=Bounds(0, allowed.ravel()),
            options={"mip_rel_gap": 0, "time_limit": 10},
        )
        if found.x is not None:
            yield x, (found.x.round() if sure else np.maximum(found.x, 0)).reshape(self.count, -1)

    def on_ranges(self):
        """The best pooling menu, and a local optimum from there."""
        ranges = [(g["min"], g["max"]) for g in self.document["grids"]["allocation"].values()]
        share, z = np.eye(self.count), np.array([0.9, 0.7])
        for copies in (self.count, 1):

            def rows(z, copies=copies):
                x = np.tile(z.reshape(-1, 2), (copies, 1))
                found = self.rows(x, share)
                found = found if copies == 1 else found[: len(found) - share.size + self.count]
                return np.concatenate([found, *(s.diagonal() for s in self.slacks("always", x))])

            z = minimize(
                lambda z, rows=rows: -rows(z)[0],
                z,
                method="SLSQP",
                bounds=ranges * (len(z) // 2),
                constraints={"type": "ineq", "fun": lambda z, rows=rows: rows(z)[1:]},
                options={"ftol": 1e-12, "maxiter": 60},
            ).x
            z = np.tile(z, copies)
            yield z.reshape(-1, 2), share

    def menu(self, result):
        names, rows = list(result.types), result.contract
        share = np.zeros((self.count, len(rows)))
        for j, row in enumerate(rows):
            share[names.index(row["type"]), j] = row["probability"]
        return np.array([[row["at"]["x"], row["at"]["t"]] for row in rows]), share


def run(kind, seed, methods=None):
    document = make(kind, seed)
    plain, on_ranges = Plain(document), kind == "types on ranges"
    audits = [plain.audit(*menu) for menu in (plain.on_ranges() if on_ranges else plain.on_grids())]
    witnesses = [worth if missed <= 1e-10 else -np.inf for worth, missed in audits]
    best = max(witnesses, default=-np.inf)
    # Where the search is local it may end below SLSQP's optimum, but never below pooling.
    least = witnesses[0] if witnesses else -np.inf
    problem, statuses, wrong = mhsolve.load(document), {}, []
    for method in methods or (["auto"] if on_ranges else ["lp", "dw"]):
        with failures_noted(method, statuses, wrong):
            result = mhsolve.solve(problem, method, time_limit=TIME_LIMIT)
            statuses[method] = result.status
            faults = itertools.chain(
                _refuted(result, best, least), _unsound(result, problem, plain)
            )
            wrong += [f"{method}: {fault}" for fault in faults]
    return statuses, wrong


def _refuted(result, best, least):
    if result.status == "infeasible" and best > -np.inf:
        yield f"infeasible, but the reference found {best}"
    if result.bound is not None and result.bound < best - 1e-7:
        yield f"the bound is {result.bound}, but the reference found {best}"
    due = {"optimal": best, "feasible": least}.get(result.status)
    if due is not None and result.objective < due - 1e-7:
        yield f"{result.status} at {result.objective}, but the reference found {due}"


def _unsound(result, problem, plain):
    if result.status not in ("optimal", "feasible"):
        return
    worth, missed = plain.audit(*plain.menu(result))
    if missed > 1e-8 or abs(worth - result.objective) > 1e-10:
        yield f"claims {result.objective}, is worth {worth}, violates {missed}"
    report = verify(problem, result.to_dict())
    yield from report["faults"]
    if result.status == "optimal" and result.bound_kind != "solver" and not report["optimal"]:
        yield "its certificate does not show that it is optimal"
