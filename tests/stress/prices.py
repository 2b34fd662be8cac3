"""Shadow prices against finite differences: in clubs, and where lotteries are forbidden.

A price must lie between the value's slopes on the two sides, which differ at a kink.
"""

import copy
import traceback
from functools import reduce
from operator import getitem

import numpy as np

import mhsolve
from tests import random_problems
from tests.random_problems import pick

KINDS = ("prices, clubs", "prices, no lotteries")
SHARE = 0.02
STEP = 1e-5


def draw(kind, seed):
    if kind == KINDS[0]:
        document = random_problems.clubs(seed)[1]
        document["grids"]["compensation"]["c"]["continuous"] = seed % 3 == 0
        return document
    document = random_problems.moral_hazard(seed, continuous=seed % 4 > 0)
    lotteries = pick(np.random.default_rng([12, seed]), ["none", "action", "compensation"])
    document["formulation"] |= {"lotteries": lotteries, "binding": False}
    return document


def _solved(document):
    return mhsolve.solve(mhsolve.load(document), time_limit=10)


def _claimed_slopes(document, result):
    """The place of each priced number in the document, and the value's slope in it."""
    prices = result.multipliers
    if "clubs" in document:
        yield ("endowments", "k"), prices["endowments"]["k"]
        yield from ((("types", name, "mass"), price) for name, price in prices["types"].items())
    elif "participation" in prices:
        yield (
            ("formulation", "reservation_utility"),
            prices["participation"] and -prices["participation"],
        )
    else:
        yield ("formulation", "wealth"), prices["resources"]


def slopes(document, place, value):
    """On each side: infinite where the problem turns infeasible, and NaN if it is not known."""
    for step in (-STEP, STEP):
        moved = copy.deepcopy(document)
        table = reduce(getitem, place[:-1], moved)
        table[place[-1]] += step
        if table[place[-1]] < 0 and "clubs" in document:
            yield np.inf
        elif (result := _solved(moved)).status in ("optimal", "feasible"):
            yield (result.objective - value) / step
        else:
            yield -np.inf / step if result.status == "infeasible" else np.nan


def _faults(document, result):
    for place, price in _claimed_slopes(document, result):
        sides = np.array(list(slopes(document, place, result.objective)))
        room = 2e-3 * (1 + abs(price or 0))
        if price is not None and (price < sides.min() - room or price > sides.max() + room):
            yield f"{'.'.join(place)} is priced at {price}, but the slopes are {sides}"
    if "clubs" in document:
        yield from _incomes(document, result)


def _incomes(document, result):
    """One more person adds his weighted utility, less the income that he is given to spend."""
    prices = result.multipliers
    goods = prices["endowments"] | {"consumption": prices["consumption"], "weighted utility": 1}
    for name, own in result.types.items():
        spent = own["income"] * goods[result.numeraire]
        added = document["types"][name]["weight"] * own["utility"] - spent
        if abs(added - prices["types"][name]) > 1e-7 * (1 + abs(spent)):
            yield f"the income of {name} implies a price of {added}, not {prices['types'][name]}"
    if not result.decentralisation["holds"]:
        yield f"the prices are no equilibrium: {result.decentralisation}"


def run(kind, seed):
    document = draw(kind, seed)
    try:
        result = _solved(document)
        priced = result.status in ("optimal", "feasible")
        return {"auto": result.status}, list(_faults(document, result)) if priced else []
    except mhsolve.SolverError:
        return {"auto": "gave up"}, []
    except Exception:
        return {"auto": "traceback"}, [traceback.format_exc(-3)]
