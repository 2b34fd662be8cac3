"""Policy iteration on a plain LP for each state and promise, sharing no code with mhsolve.

The variables are y(action, input, output, pay, next promise): the mass of the recommendation
times the chance of that pay and promise. Nothing is split, and every deviation is written out.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests import reference


def _slack(formula, at):
    left, right = formula.replace("<=", ">=").split(">=")
    return (1 if ">=" in formula else -1) * (reference.value(left, at) - reference.value(right, at))


class Economy:
    def __init__(self, document, technology=None):
        """Grids are lists or even ranges of numbers. `technology` stands in for a table."""
        self.document, form = document, document["formulation"]
        roles = ("state", "action", "input", "output", "compensation", "promise")
        self.states, self.actions, self.inputs, self.outputs, self.pays, promises = (
            reference.points(document, role) for role in roles
        )
        (self.name,) = promises[0]
        self.grid = [at[self.name] for at in promises]
        shape = [len(x) for x in (self.actions, self.states, self.inputs, self.outputs)]
        table = document["technology"]["table"] if technology is None else technology
        self.p = np.reshape(table, shape)
        self.beta = form["discount"]
        self.delta = form.get("principal_discount", self.beta)
        self.hidden = form.get("hidden", ["action"])
        self.start = self.states.index(form.get("initial_state", {})), form["initial_promise"]

    def lines(self, kind):
        return self.document.get("constraints", {}).get(kind, {}).values()

    def cell(self, told, kept):
        """What may be chosen after one output: the variables, an ending's worth, the next node."""
        promises = [0.0] if kept is None else self.grid
        at = {n: np.repeat([x[n] for x in self.pays], len(promises)) for n in self.pays[0]}
        at[self.name] = np.tile(promises, len(self.pays))
        zero = 0.0 * at[self.name]

        def value(formula):
            return reference.value(str(formula), told | at) + zero

        going, sold = zero == 0, zero
        for ending in self.document.get("endings", {}).values():
            now = going & (value(ending["when"]) != 0)
            at[self.name] = np.where(now, value(ending["agent"]), at[self.name])
            going, sold = going & ~now, np.where(now, value(ending["principal"]), sold)
        state = zero.astype(int)
        for number, point in enumerate(self.states):
            landed = [np.isclose(value(self.document["transition"][n]), point[n]) for n in point]
            state = np.where(np.all(landed, axis=0), number, state)
        node = state * len(self.grid) + np.tile(np.arange(len(promises)), len(self.pays))
        node = np.where(going & (kept is not None), node, -1)
        allowed = (node < 0) if kept is None else (node < 0) | kept[node]
        for test in self.lines("always"):
            allowed &= value(test) != 0
        return {name: x[allowed] for name, x in at.items()}, sold[allowed], node[allowed]

    def agent(self, known, chosen):
        flow = reference.value(self.document["utility"]["agent"], known | chosen)
        return flow + self.beta * chosen[self.name]


class Step:
    """The LP of one state. `kept` marks the nodes that may follow, and is None at the end."""

    def __init__(self, economy, state, kept):
        self.economy, self.entries, self.size = economy, defaultdict(list), 0
        self.flow, self.chance, self.node, self.free = [], [], [], []
        for a, i in itertools.product(range(len(economy.actions)), range(len(economy.inputs))):
            self.recommend(state, a, i, kept)
        self.flow, self.chance, self.node, free = (
            np.concatenate(x) for x in (self.flow, self.chance, self.node, self.free)
        )
        self.bounds = np.column_stack([np.where(free, -np.inf, 0), np.full(self.size, np.inf)])
        equal = ["promise", "mass", *(name for name in self.entries if name[0] == "nature")]
        above = [name for name in self.entries if name not in equal]
        self.equal, self.above = self.matrix(equal), self.matrix(above) if above else None

    def columns(self, count, flow=0.0, chance=0.0, node=-1, free=False):
        pairs = (self.flow, flow), (self.chance, chance), (self.node, node), (self.free, free)
        for known, new in pairs:
            known.append(np.broadcast_to(new, count))
        self.size += count
        return np.arange(self.size - count, self.size)

    def add(self, row, columns, values):
        self.entries[row].append((columns, np.broadcast_to(values, columns.shape)))

    def matrix(self, names):
        rows = [(i + 0 * c, c, v) for i, name in enumerate(names) for c, v in self.entries[name]]
        row, column, value = map(np.concatenate, zip(*rows))
        return sparse.csr_array((value, (row, column)), shape=(len(names), self.size))

    def recommend(self, state, a, i, kept):
        economy, add = self.economy, self.add
        p, mass = economy.p[:, state, i], self.columns(1)
        told = economy.states[state] | economy.inputs[i] | economy.actions[a]
        told |= economy.document.get("parameters", {})
        rivals = [b for b in range(len(p)) if b != a and "action" in economy.hidden]
        lying = "output" in economy.hidden
        # What he makes of each true output after a deviation, by the best report.
        best = {b: self.columns(len(economy.outputs), free=True) for b in rivals if lying}
        add("mass", mass, 1)
        for q, output in enumerate(economy.outputs):
            chosen, sold, node = economy.cell(told | output, kept)
            at, own = told | output | chosen, economy.agent(told | output, chosen)
            flow = reference.value(economy.document["utility"]["principal"], at)
            y = self.columns(len(node), p[a, q] * (flow + economy.delta * sold), p[a, q], node)
            add(("nature", a, i, q), np.append(y, mass), np.append(np.ones(len(y)), -1))
            add("promise", y, p[a, q] * own)
            for b in rivals:
                add(("obey", a, i, b), y, p[a, q] * own)
                if lying:
                    add(("obey", a, i, b), best[b][q : q + 1], -p[b, q])
                else:
                    theirs = economy.agent(told | output | economy.actions[b], chosen)
                    add(("obey", a, i, b), y, -p[b, q] * theirs)
            for other, truth in enumerate(economy.outputs if lying else ()):
                if other != q:
                    add(("truth", a, i, q, other), y, own)
                    add(("truth", a, i, other, q), y, -economy.agent(told | truth, chosen))
                for b in rivals:
                    theirs = economy.agent(told | truth | economy.actions[b], chosen)
                    add(("best", a, i, b, other, q), y, -theirs)
                    add(("best", a, i, b, other, q), best[b][other : other + 1], 1)
            for formula in economy.lines("on_average"):
                add(("average", formula), y, p[a, q] * _slack(formula, at))
            for formula in economy.lines("given_output"):
                add(("given", formula, a, i, q), y, _slack(formula, at))
            for formula in economy.lines("increasing"):
                for step, sign in ((q - 1, 1), (q, -1)):
                    if 0 <= step < len(economy.outputs) - 1:
                        add(("rise", formula, a, i, step), y, sign * reference.value(formula, at))

    def solve(self, promise, values):
        """The principal's flow and the chance of each next node, or None if nothing keeps it."""
        later = np.where(self.node >= 0, values[self.node], 0)
        sides = np.zeros(self.equal.shape[0])
        sides[:2] = promise, 1
        above = (None, None) if self.above is None else (-self.above, np.zeros(self.above.shape[0]))
        worth = self.flow + self.economy.delta * self.chance * later
        found = linprog(-worth, *above, self.equal, sides, self.bounds)
        if found.status == 2:
            return None
        assert found.status == 0, found.message
        moves = np.bincount(self.node + 1, self.chance * found.x, len(values) + 1)
        return self.flow @ found.x, moves[1:]


def value(document, technology=None):
    """The principal's value at the start, or None if the first promise cannot be kept."""
    economy, horizon = Economy(document, technology), document["formulation"].get("periods")
    nodes = list(itertools.product(range(len(economy.states)), economy.grid))
    kept, values = None if horizon else np.ones(len(nodes), bool), np.zeros(len(nodes))
    steps = [Step(economy, state, kept) for state in range(len(economy.states))]
    for _ in range(horizon - 1 if horizon else 500):
        flows, moves, keepable = 0 * values, np.zeros((len(nodes),) * 2), np.zeros(len(nodes), bool)
        for n, (state, promise) in enumerate(nodes):
            if (horizon or kept[n]) and (found := steps[state].solve(promise, values)):
                flows[n], moves[n], keepable[n] = *found, True
        before, same = values, kept is not None and (kept == keepable).all()
        if horizon or not same:
            values = flows + economy.delta * moves @ values
        else:
            values = np.linalg.solve(np.eye(len(nodes)) - economy.delta * moves, flows)
        if not same:
            kept = keepable
            steps = [Step(economy, state, kept) for state in range(len(economy.states))]
        elif not horizon and abs(values - before).max() <= 1e-8 * abs(values).max():
            break
    found = steps[economy.start[0]].solve(economy.start[1], values)
    return found and float(found[0] + economy.delta * found[1] @ values)
