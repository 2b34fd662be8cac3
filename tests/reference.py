"""Plain linear programs and a plain audit, sharing no code with mhsolve.

They read the documents that `random_problems` makes: list grids or even ranges, and table
technologies. Formulas go through Python's eval. Each LP is the textbook one, over joint
probabilities, with every choice written out.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy.optimize import linprog

FUNCTIONS = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "crra": lambda x, g: np.log(x) if g == 1 else np.power(x, 1.0 - g) / (1 - g),
    "cara": lambda x, r: -np.exp(-r * x) / r,
}


def value(formula, names):
    with np.errstate(all="ignore"):
        return eval(formula.replace("^", "**"), dict(FUNCTIONS), dict(names))


def points(document, role):
    """A role's points, as a list of {name: value}."""
    axes = {
        name: grid
        if isinstance(grid, list)
        else np.linspace(grid["min"], grid["max"], grid["points"])
        for name, grid in document["grids"].get(role, {}).items()
    }
    return [dict(zip(axes, map(np.float64, x))) for x in itertools.product(*axes.values())]


def technology(document):
    shape = [len(points(document, role)) for role in ("action", "input", "output")]
    return np.reshape(document["technology"]["table"], shape)


class Lp:
    """Maximise over named columns, each a dict of its entries in named rows."""

    def __init__(self):
        self.labels, self.columns, self.equal, self.at_least = [], [], {}, {}

    def add(self, label, entries):
        self.labels.append(label)
        self.columns.append(entries)

    def solve(self):
        """The value and the columns in use; (None, None) if HiGHS finds no optimum."""
        names = {
            name: i
            for i, name in enumerate(
                dict.fromkeys(itertools.chain(self.equal, self.at_least, *self.columns))
            )
        }
        matrix = np.zeros((len(names), len(self.columns)))
        for j, column in enumerate(self.columns):
            for name, entry in column.items():
                matrix[names[name], j] += entry
        equal = {n: 0 for n in names if n[0] == "nature"} | self.equal
        above = {n: 0 for n in names if n[0] == "obey"} | self.at_least
        found = linprog(
            -matrix[names["objective"]],
            -matrix[[names[n] for n in above]] if above else None,
            -np.array(list(above.values())) if above else None,
            matrix[[names[n] for n in equal]],
            list(equal.values()),
            options={
                "primal_feasibility_tolerance": 1e-10,
                "dual_feasibility_tolerance": 1e-10,
                "time_limit": 5,
            },
        )
        if found.status != 0:
            return None, None
        return -found.fun, [(label, x) for label, x in zip(self.labels, found.x) if x > 0]


def _add_block(lp, key, p, action, open_actions, cells):
    """Columns y(action, output, choice). `cells[q]` lists (label, entries, utility by action)."""
    for q, choices in enumerate(cells):
        for label, entries, utility in choices:
            column = {name: p[action, q] * entry for name, entry in entries.items()}
            for other in range(1, len(cells)):
                column["nature", key, other] = float(q == other) - float(q == 0)
            for b in open_actions:
                column["obey", key, b] = p[action, q] * utility[action] - p[b, q] * utility[b]
            lp.add((key, q, label), column)


def _constrain(lp, name, level, exact):
    (lp.equal if exact else lp.at_least)[name] = level


def moral_hazard(document, choices=None, only=None):
    """The optimum and its contract rows. `choices` adds (pay, next promise, its worth) options."""
    form, p = document["formulation"], technology(document)
    actions, inputs, outputs = (points(document, role) for role in ("action", "input", "output"))
    blocks = [
        (a, k)
        for a, k in itertools.product(range(len(actions)), range(len(inputs)))
        if all(actions[a][name] == x for name, x in form.get("implement", {}).items())
    ]
    if form.get("lotteries") == "compensation" and only is None:
        alone = [moral_hazard(document, only=block) for block in blocks]
        return max((x for x in alone if x[0] is not None), key=lambda x: x[0], default=(None, None))
    mine, other = (
        ("principal", "agent") if form.get("objective") != "agent" else ("agent", "principal")
    )
    every_action = {name: np.array([a[name] for a in actions]) for name in actions[0]}
    hidden = range(len(actions)) if form.get("information") != "full" else []
    lp = Lp()
    for a, k in [only] if only else blocks:
        cells = [[] for _ in outputs]
        for (q, output), pay in itertools.product(
            enumerate(outputs), points(document, "compensation")
        ):
            at = actions[a] | inputs[k] | output | pay
            agent = value(document["utility"]["agent"], at | every_action) + np.zeros(len(actions))
            principal = value(document["utility"]["principal"], at)
            for promised, worth in choices or [(0, 0)]:
                got = {"agent": agent[a] + promised, "principal": principal + worth}
                entries = {"objective": got[mine], "other": got[other], "total": 1}
                cells[q].append((at, entries, agent + promised))
        _add_block(lp, (a, k), p[:, k], a, hidden, cells)
    lp.equal["total"] = 1
    level = form["reservation_utility"] if mine == "principal" else -form["wealth"]
    _constrain(lp, "other", level, form.get("binding"))
    optimum, used = lp.solve()
    if optimum is None:
        return None, None
    masses = defaultdict(float)
    for (key, q, _), y in used:
        masses[key, q] += y
    return optimum, [
        {"at": at, "probability": y * p[(*key, q)], "conditional": y / masses[key, q]}
        for (key, q, at), y in used
    ]


def screening(document):
    form, types, lp = document["formulation"], document["types"], Lp()
    for_principal = form["objective"] == "principal"
    for (name, own), at in itertools.product(types.items(), points(document, "allocation")):
        utility = {
            t: value(document["utility"]["agent"], at | x["parameters"]) for t, x in types.items()
        }
        profit = own["mass"] * value(document["utility"]["principal"], at | own["parameters"])
        column = {"objective": own["mass"] * own["weight"] * utility[name], "resources": profit}
        if for_principal:
            column = {"objective": profit, ("joins", name): utility[name]}
        for liar in types if form.get("information") != "full" else []:
            if liar != name:
                column["obey", name, liar] = utility[name]
                column["obey", liar, name] = -utility[liar]
        lp.add((name, at), column | {("total", name): 1})
    for name in types:
        lp.equal["total", name] = 1
        if for_principal:
            _constrain(lp, ("joins", name), form["reservation_utility"], form.get("binding"))
    if not for_principal:
        _constrain(lp, "resources", -form["wealth"], form.get("binding"))
    optimum, used = lp.solve()
    return optimum, used and [{"type": t, "at": at, "probability": x} for (t, at), x in used]


def clubs(document):
    """The optimum, with the members' pay chosen jointly: (pay grid)^jobs columns per output."""
    types, p, lp = document["types"], technology(document), Lp()
    actions, inputs, outputs = (points(document, role) for role in ("action", "input", "output"))
    every_action = {name: np.array([a[name] for a in actions]) for name in actions[0]}
    for (kind, club), (k, capital) in itertools.product(
        document["clubs"].items(), enumerate(inputs)
    ):
        jobs = list(club["jobs"].values())
        allowed = [a for a, x in enumerate(actions) if value(club.get("only", "1"), x | capital)]
        for a, members in itertools.product(allowed, itertools.product(types, repeat=len(jobs))):
            cells = [[] for _ in outputs]
            pays = itertools.product(points(document, "compensation"), repeat=len(jobs))
            for pay, (q, output) in itertools.product(pays, enumerate(outputs)):
                utility = [
                    value(job, every_action | capital | output | c | types[t]["parameters"])
                    + np.zeros(len(actions))
                    for job, c, t in zip(jobs, pay, members)
                ]
                entries = {("type", t): members.count(t) for t in members}
                entries["objective"] = sum(
                    types[t]["weight"] * u[a] for t, u in zip(members, utility)
                )
                entries["goods"] = output["q"] - sum(c["c"] for c in pay)
                cells[q].append((None, entries | {"capital": -capital["k"]}, utility[0]))
            hidden = allowed if club["information"] == "hidden" else []
            _add_block(lp, (kind, a, k, members), p[:, k], a, hidden, cells)
    lp.at_least = {"goods": 0, "capital": -document["endowments"]["k"]}
    lp.equal = {("type", name): own["mass"] for name, own in types.items()}
    return lp.solve()[0]


def repeated(document, tolerance=1e-10):
    """The value at the initial promise, by value iteration on the LP over (pay, next promise)."""
    form = document["formulation"]
    beta, grid = form["discount"], [x["w"] for x in points(document, "promise")]

    def step(promise, later):
        static = {
            "reservation_utility": promise,
            "binding": True,
            "information": form.get("information"),
        }
        options = [(beta * w, beta * s) for w, s in later.items()]
        return moral_hazard(document | {"formulation": static}, options)[0] if options else None

    later = {0.0: 0.0} if "periods" in form else dict.fromkeys(grid, 0.0)
    for _ in range(form.get("periods", 1000) - 1):
        before, later = later, {w: s for w in grid if (s := step(w, later)) is not None}
        if "periods" not in form and before.keys() == later.keys():
            change = [later[w] - before[w] for w in later] or [0]
            if np.ptp(change) < tolerance:  # MacQueen and Porteus: the rest is a constant
                later = {w: s + beta / (1 - beta) * change[0] for w, s in later.items()}
                break
    return step(form["initial_promise"], later)


def audit(document, rows):
    """A contract's value, the size of that value's terms, and its worst relative violation."""
    check = _audit_screening if document.get("model") == "screening" else _audit_moral_hazard
    form = document["formulation"]
    (agent, agent_size), (principal, principal_size), worst = check(document, rows)
    if form["objective"] == "principal":
        objective, size = principal, principal_size
        slack = (agent - form["reservation_utility"]) / (
            agent_size + abs(form["reservation_utility"]) + 1e-300
        )
    else:
        objective, size = agent, agent_size
        slack = (principal + form["wealth"]) / (principal_size + abs(form["wealth"]) + 1e-300)
    return objective, size, max(worst, np.max(np.abs(slack) if form.get("binding") else -slack))


def _floor(utilities):
    """A thousandth of a modest value. A size is no less, since a utility's terms may cancel."""
    sizes = np.abs(utilities)
    return 1e-3 * np.quantile(sizes[sizes > 0], 0.25, method="lower") if sizes.any() else 1e-300


def _audit_moral_hazard(document, rows):
    actions, inputs, outputs = (points(document, role) for role in ("action", "input", "output"))
    every_action = {name: np.array([a[name] for a in actions]) for name in actions[0]}
    p, blocks = technology(document), defaultdict(list)

    def where(role, row):
        return next(i for i, x in enumerate(role) if all(row["at"][n] == v for n, v in x.items()))

    for row in rows:
        blocks[where(actions, row), where(inputs, row)].append(row)
    on_grid = np.array(
        [
            value(document["utility"]["agent"], every_action | inputs[0] | outputs[-1] | pay)
            + np.zeros(len(actions))
            for pay in points(document, "compensation")
        ]
    )
    totals, worst = np.zeros(5), 0.0
    for (a, k), own in blocks.items():
        covered, utility, sums = np.zeros(len(outputs)), np.zeros(len(actions)), np.zeros(5)
        for row in own:
            q = where(outputs, row)
            share = row["conditional"]
            at = {n: np.float64(x) for n, x in row["at"].items()}
            u = value(document["utility"]["agent"], at | every_action) + np.zeros(len(actions))
            w = value(document["utility"]["principal"], at)
            covered[q] += share
            utility += share * p[:, k, q] * u
            size = abs(u[a]) + abs(u - u[a])[np.arange(len(u)) != a].min(initial=abs(u[a]))
            size += _floor(on_grid)
            sums += (
                share
                * p[a, k, q]
                * np.array(
                    [1, u[a], size, w, abs(w) + sum(abs(x) for x in outputs[q].values()) * 1e-3]
                )
            )
        worst = max(worst, abs(covered - 1).max())
        if document["formulation"].get("information") != "full":
            worst = max(worst, (utility.max() - utility[a]) / (sums[2] + 1e-300))
            # Beside a utility of −1e15, a double cannot show that a twin action is cheaper.
            cheaper = (on_grid >= on_grid[:, [a]]).all(0) & (on_grid > on_grid[:, [a]]).any(0)
            if (cheaper & (p[:, k] == p[a, k]).all(1)).any():
                worst = max(worst, 1e-12)
        totals += sum(row["probability"] for row in own) * sums
    return totals[1:3], totals[3:], max(worst, abs(totals[0] - 1))


def _audit_screening(document, rows):
    types, form = document["types"], document["formulation"]

    def expected(who, true, claimed, measure=lambda x: x):
        names = [
            {n: np.float64(x) for n, x in r["at"].items()} | types[true]["parameters"] for r in rows
        ]
        terms = [measure(value(document["utility"][who], at)) for at in names]
        return sum(r["probability"] * x for r, x in zip(rows, terms) if r["type"] == claimed)

    own, grid = next(iter(types.values()))["parameters"], points(document, "allocation")

    def floor(who):
        return _floor([value(document["utility"][who], at | own) for at in grid])

    u = np.array([[expected("agent", t, s) for s in types] for t in types])
    size = np.array([max(expected("agent", t, s, abs) for s in types) for t in types])
    size += floor("agent")
    mass, weight = (np.array([own[key] for own in types.values()]) for key in ("mass", "weight"))
    worst = max(abs(sum(r["probability"] for r in rows if r["type"] == t) - 1) for t in types)
    if form.get("information") != "full":
        worst = max(worst, ((u.max(1) - u.diagonal()) / size).max())
    agent = (u.diagonal(), size)
    if form["objective"] == "agent":
        agent = (mass * weight @ u.diagonal(), mass * weight @ size)
    profits = [mass @ [expected("principal", t, t, f) for t in types] for f in (lambda x: x, abs)]
    return agent, (profits[0], profits[1] + floor("principal")), worst
