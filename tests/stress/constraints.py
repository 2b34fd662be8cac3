"""The four kinds of `[constraints]`, alone and together, against a plain LP written here.

With continuous pay the plain LP is on a grid, so it can only refute a bound from below. The
contract itself is then checked against each constraint.
"""

import copy
import itertools
from collections import defaultdict
from contextlib import suppress

import numpy as np

import mhsolve
from mhsolve.errors import NotApplicableError
from mhsolve.options import METHODS
from tests import random_problems, reference
from tests.random_problems import pick
from tests.stress import failures_noted

KINDS = ("constraints", "constraints, continuous")
SHARE = 0.1
LINES = {
    "always": [
        "c <= q * {t} + 0.3",
        "c >= {t} * a",
        "c < 1 + 3 * {t}",
        "sqrt(c) <= 0.5 + {t} * q",
        "c <= {t} or c >= 2",
        "0.1 * q <= c <= 2 + q * {t}",
        "a <= 0.3 + {t}",
    ],
    "on_average": [
        "c <= 2 * {t}",
        "c^2 <= 3 * {t}",
        "c - 0.3 * q >= -{t}",
        "a >= {t}",
        "a * c <= {t}",
    ],
    "given_output": [
        "sqrt(c) >= {t}",
        "c >= 0.2 * q * {t}",
        "c <= 1 + q * {t}",
        "log(1 + c) >= a * {t}",
    ],
    "increasing": ["c", "q - c", "sqrt(c)", "c - 0.1 * q * {t}", "-c"],
}


def draw(seed, continuous=False):
    random = np.random.default_rng([14, seed])
    document = random_problems.moral_hazard(seed, False, continuous)
    kinds = [kind for kind in LINES if random.random() < 0.4] or [pick(random, list(LINES))]
    document["constraints"] = {
        kind: {kind[:3]: pick(random, LINES[kind]).format(t=round(random.uniform(0.05, 1), 3))}
        for kind in kinds
    }
    form = document["formulation"]
    if "reservation_utility" in form and random.random() < 0.3:
        form |= {"reservation_utility": "none", "binding": False}
    return document


def lines(document, kind):
    return document.get("constraints", {}).get(kind, {}).items()


def slack(formula, at):
    sign = 1 if ">=" in formula else -1
    left, right = formula.replace("<=", ">=").split(">=")
    return sign * (reference.value(left, at) - reference.value(right, at))


def plain_lp(document, only=None):
    """The optimum over y(action, input, output, pay) = mass × the chance of that pay."""
    form, p, lp = document["formulation"], reference.technology(document), reference.Lp()
    roles = ("action", "input", "output", "compensation")
    actions, inputs, outputs, pays = (reference.points(document, role) for role in roles)
    blocks = [
        (a, k)
        for a, k in itertools.product(range(len(actions)), range(len(inputs)))
        if all(actions[a][name] == x for name, x in form.get("implement", {}).items())
    ]
    if form.get("lotteries") in ("compensation", "none") and only is None:
        alone = [plain_lp(document, block) for block in blocks]
        return max((value for value in alone if value is not None), default=None)
    mine, other = ("agent", "principal")[:: 1 if form.get("objective") == "agent" else -1]
    for a, k in [only] if only else blocks:
        lp.add(None, {("nature", a, k, q): -1 for q in range(len(outputs))} | {"total": 1})
        for (q, output), pay in itertools.product(enumerate(outputs), pays):
            at = actions[a] | inputs[k] | output | pay
            if not all(reference.value(test, at) for _, test in lines(document, "always")):
                continue
            got = {
                who: reference.value(formula, at) for who, formula in document["utility"].items()
            }
            column = {"objective": p[a, k, q] * got[mine], "other": p[a, k, q] * got[other]}
            column["nature", a, k, q] = 1
            for b, action in enumerate(actions if form.get("information") != "full" else []):
                theirs = reference.value(document["utility"]["agent"], at | action)
                column["obey", a, k, b] = p[a, k, q] * got["agent"] - p[b, k, q] * theirs
            # The reference LP holds every row named "obey" at or above zero.
            for name, formula in lines(document, "on_average"):
                column["obey", name] = p[a, k, q] * slack(formula, at)
            for name, formula in lines(document, "given_output"):
                column["obey", name, a, k, q] = slack(formula, at)
            for name, formula in lines(document, "increasing"):
                for step, sign in ((q - 1, 1), (q, -1)):
                    if 0 <= step < len(outputs) - 1:
                        column["obey", name, a, k, step] = sign * reference.value(formula, at)
            lp.add(None, column)
    lp.add(None, {"objective": 0})
    lp.equal["total"] = 1
    level = -form["wealth"] if mine == "agent" else form["reservation_utility"]
    if level != "none":
        (lp.equal if form.get("binding") else lp.at_least)["other"] = level
    return lp.solve()[0]


def broken(document, rows, tolerance=1e-7):
    """The names of the constraints that a contract's rows fail."""
    cells = defaultdict(list)
    for row in rows:
        cells[row["at"]["a"], row["at"].get("k"), row["at"]["q"]].append(row)

    def means(figure):
        return {
            key: sum(r["conditional"] * figure(r["at"]) for r in own)
            for key, own in sorted(cells.items())
        }

    for name, test in lines(document, "always"):
        for at in (row["at"] for row in rows):
            if not any(
                reference.value(test, at | {"c": np.float64(at["c"] + e)})
                for e in (0, 1e-12, -1e-12)
            ):
                yield name
    for name, formula in lines(document, "on_average"):
        if sum(row["probability"] * slack(formula, row["at"]) for row in rows) < -tolerance:
            yield name
    for name, formula in lines(document, "given_output"):
        if min(means(lambda at, formula=formula: slack(formula, at)).values()) < -tolerance:
            yield name
    for name, formula in lines(document, "increasing"):
        steps = itertools.pairwise(means(lambda at, f=formula: reference.value(f, at)).items())
        if any(low[:2] == high[:2] and y < x - tolerance for (low, x), (high, y) in steps):
            yield name


def run(kind, seed, methods=METHODS):
    document = draw(seed, "continuous" in kind)
    sure = document["formulation"].get("lotteries") in ("action", "none")
    expected = None if sure else plain_lp(document)
    free = copy.deepcopy(document)
    del free["constraints"]
    statuses, wrong = {}, []
    for method in methods:
        with failures_noted(method, statuses, wrong), suppress(NotApplicableError):
            result, without = (
                mhsolve.solve(
                    mhsolve.load(d, {"solver.lagrangian.iterations": 100}), method, time_limit=10
                )
                for d in (document, free)
            )
            statuses[method] = result.status
            wrong += [
                f"{method}: {fault}" for fault in _faults(document, result, without, expected, sure)
            ]
    return statuses, wrong


def _faults(document, result, without, expected, sure):
    room = 1e-7 * (1 + abs(result.objective or 0))
    if expected is not None:
        if result.status == "infeasible":
            yield f"infeasible, but the plain LP found {expected}"
        elif result.bound is not None and result.bound < expected - room:
            yield f"bound {result.bound}, but the plain LP found {expected}"
    if result.status not in ("optimal", "feasible"):
        return
    yield from (f"the constraint {name} fails" for name in set(broken(document, result.contract)))
    if (
        not sure
        and not result.continuous
        and (expected is None or result.objective > expected + room)
    ):
        yield f"{result.objective}, but the plain LP found {expected}"
    if without.status == "infeasible" or result.objective > (without.bound or np.inf) + room:
        yield f"the constraints raise the value to {result.objective} from {without.bound}"
