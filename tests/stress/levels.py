"""Shifting or rescaling a utility changes no contract, which needs no reference to check.

Each problem is stated twice: plainly, and with a level or a unit hidden in the agent's utility.
The second answer is audited in the plain problem, and must be worth what the first is.
"""

import math
import traceback
from typing import NamedTuple

import numpy as np

import mhsolve
from tests.random_problems import pick

MODELS = ("moral hazard", "clubs", "screening", "types", "effort", "repeated")
KINDS = tuple(f"levels, {model}" for model in MODELS)
SHARE = 0.0125
TIME_LIMIT = 10
CURVES = ["sqrt(c)", "log(0.1 + c)", "cara(c, 1.5)", "crra(0.05 + c, 2)", "min(c, 1 + 0.2 * c)"]


class Disguise(NamedTuple):
    """stated = factor × plain + constant, for pay c in [0.1, 4]."""

    stated: str
    plain: str
    factor: float = 1.0
    constant: float = 0.0


def outside(random):
    curve, factor = pick(random, CURVES), 10.0 ** pick(random, [0, 0, -30, -12, -6, 6, 12, 30])
    level = pick(random, [0, 1, 1, -1]) * 10.0 ** int(random.integers(2, 15))
    stated = pick(random, ["{f!r} * ({u} + {k!r})", "{f!r} * {k!r} + {f!r} * {u}"])
    return Disguise(stated.format(f=factor, u=curve, k=level), curve, factor, factor * level)


def wealth_inside(random):
    w, g = 10.0 ** int(random.integers(2, 13)), pick(random, [0.5, 2, 5])
    power = f"{w!r} * expm1({1 - g} * log1p(c / {w!r})) / {1 - g}"
    held, r = int(random.integers(5, 200)), pick(random, [0.5, 1.5])
    options = [
        Disguise(f"log({w!r} + c)", f"{w!r} * log1p(c / {w!r})", 1 / w, math.log(w)),
        Disguise(f"crra({w!r} + c, {g})", power, w**-g, w ** (1 - g) / (1 - g)),
        Disguise(f"cara({held} + c, {r})", f"cara(c, {r})", math.exp(-r * held)),
    ]
    return pick(random, options)


def near_a_special_value(random):
    small = pick(random, [1, -1]) * 10.0 ** -int(random.integers(3, 17))
    g = 1 + (small if 1 + small != 1 else 2.0**-52)
    logarithm, r = f"expm1({1 - g!r} * log(c)) / {1 - g!r}", abs(small)
    ces = f"exp(log1p(0.5 * expm1({small!r} * log(c))) / {small!r})"
    options = [
        Disguise(f"crra(c, {g!r})", logarithm, 1, 1 / (1 - g)),
        Disguise(f"(c^(1 - {g!r}) - 1) / (1 - {g!r})", logarithm),
        Disguise(f"cara(c, {r!r})", f"-expm1(-{r!r} * c) / {r!r}", 1, -1 / r),
        Disguise(f"(1 - exp(-{r!r} * c)) / {r!r}", f"-expm1(-{r!r} * c) / {r!r}"),
        Disguise(f"(0.5 * c^{small!r} + 0.5)^(1 / {small!r})", ces),
    ]
    return pick(random, options)


def _worth(curve, c):
    """The plain curve at this pay."""
    names = vars(math) | {"c": c, "min": min, "crra": lambda x, g: x ** (1 - g) / (1 - g)}
    return eval(curve.replace("^", "**"), names | {"cara": lambda x, r: -math.exp(-r * x) / r})


def _pay(random):
    points = int(random.integers(3, 12))
    return {"c": {"min": 0.1, "max": 4, "points": points, "continuous": random.random() < 0.4}}


def _formulation(random, disguise):
    """As a function of the utility's factor and constant."""
    level = _worth(disguise.plain, random.uniform(0.3, 1.5))
    if random.random() < 0.4:
        return lambda factor, constant: {"objective": "agent", "wealth": 0}
    return lambda factor, constant: {"reservation_utility": constant + factor * level}


def _cost(random, disguise):
    return random.uniform(0.02, 0.3) * (_worth(disguise.plain, 3) - _worth(disguise.plain, 0.5))


def moral_hazard(random, disguise):
    pay, form, cost = _pay(random), _formulation(random, disguise), _cost(random, disguise)
    actions = np.linspace(0, 1, random.integers(2, 7)).tolist()
    limits = [{}, {}, {"increasing": {"kept": "q - c"}}, {"on_average": {"budget": "c <= 1.7"}}]
    constraints = pick(random, limits)
    return lambda curve, factor, constant: {
        "grids": {"compensation": pay, "output": {"q": [1, 2, 4]}, "action": {"a": actions}},
        "utility": {"agent": f"{curve} - {factor * cost!r} * a^2", "principal": "q - c"},
        "technology": {"probabilities": ["0.6 - 0.5 * a", "0.3", "0.1 + 0.5 * a"]},
        "constraints": constraints,
        "formulation": form(factor, constant),
    }


def clubs(random, disguise):
    pay, cost, weight = _pay(random), _cost(random, disguise), random.uniform(0.1, 0.9)
    capital = random.uniform(0.3, 0.9)

    def document(curve, factor, constant):
        worker = f"{curve} - {factor * cost!r} * a"
        return {
            "model": "clubs",
            "grids": {
                "compensation": pay,
                "output": {"q": [0.5, 3]},
                "action": {"a": [0, 0.5, 1]},
                "input": {"k": [0, 1]},
            },
            "technology": {"probabilities": ["1 - k * (0.1 + 0.7 * a)", "k * (0.1 + 0.7 * a)"]},
            "endowments": {"k": capital},
            "types": {"one": {"mass": 0.5, "weight": weight}, "two": {"mass": 1, "weight": 0.5}},
            "clubs": {
                "idle": {"jobs": {"idle": curve}, "only": "a == 0 and k == 0"},
                "firm": {"jobs": {"worker": worker}, "only": "k > 0"},
            },
        }

    return document


def screening(random, disguise):
    pay, form, cost = _pay(random), _formulation(random, disguise), _cost(random, disguise)
    hours = {"min": 0, "max": 1, "points": 6, "continuous": pay["c"]["continuous"]}
    skills = random.uniform(1, 3, random.integers(2, 5)).tolist()
    types = {f"t{i}": {"mass": 1, "parameters": {"s": s}} for i, s in enumerate(skills)}
    return lambda curve, factor, constant: {
        "model": "screening",
        "grids": {"allocation": pay | {"l": hours}},
        "utility": {"agent": f"{curve} - {8 * factor * cost!r} * l^2 / s", "principal": "3*l - c"},
        "types": types,
        "formulation": form(factor, constant),
    }


def with_types(random, disguise):
    untyped = moral_hazard(random, disguise)
    types = {f"t{s}": {"mass": 1, "parameters": {"s": s}} for s in (0.6, 1.5)}

    def document(*stated):
        found = untyped(*stated)
        found["utility"]["agent"] += " * s"
        return found | {"types": types}

    return document


def effort(random, disguise):
    on_grid = moral_hazard(random, disguise)

    def document(*stated):
        found = on_grid(*stated) | {"constraints": {}}
        found["grids"]["action"] = {"a": {"min": 0, "max": 1}}
        return found

    return document


def repeated(random, disguise):
    static, beta = moral_hazard(random, disguise), 0.5
    flows = np.array([_worth(disguise.plain, c) for c in (0.3, 0.8, 1.5, 2.2)])

    def document(curve, factor, constant):
        found = static(curve, factor, constant) | {"model": "repeated", "constraints": {}}
        promises = ((constant + factor * flows) / (1 - beta)).tolist()
        found["grids"]["promise"] = {"w": promises}
        return found | {"formulation": {"discount": beta, "initial_promise": promises[1]}}

    return document


ECONOMIES = dict(zip(KINDS, (moral_hazard, clubs, screening, with_types, effort, repeated)))


def draw(kind, seed):
    """The disguise, the plain document, and the disguised one."""
    random = np.random.default_rng([12, seed])
    disguise = (outside, wealth_inside, near_a_special_value)[seed % 3](random)
    document = ECONOMIES[kind](random, disguise)
    return disguise, document(disguise.plain, 1.0, 0.0), document(disguise.stated, *disguise[2:])


def run(kind, seed):
    disguise, plain, stated = draw(kind, seed)
    try:
        plain, stated = mhsolve.load(plain), mhsolve.load(stated)
        expected, found = (mhsolve.solve(p, time_limit=TIME_LIMIT) for p in (plain, stated))
        return {"auto": found.status}, list(_faults(disguise, plain, stated, expected, found))
    except (mhsolve.SolverError, mhsolve.ProblemError):
        return {"auto": "gave up"}, []
    except Exception:
        return {"auto": "traceback"}, [traceback.format_exc(-3)]


def _faults(disguise, plain, stated, expected, found):
    # A reservation utility or a promise that holds the level is only stated to its last digit.
    has_promises = bool(stated.promise.grids)
    is_stated = has_promises or stated.formulation.reservation_utility is not None
    rounding = math.ulp(disguise.constant) / disguise.factor * is_stated
    if found.status == "infeasible" and expected.objective is not None and rounding < 1e-3:
        yield f"{disguise.stated}: infeasible, but the plain problem is {expected.status}"
    if found.status not in ("optimal", "feasible"):
        return
    own = mhsolve.verify(stated, found)
    if not own.valid or own.optimal != (found.status == "optimal"):
        yield f"{disguise.stated}: {found.status}, but verify says {own.optimal}, {own.faults}"
    allowed = 1e-6 + (min(10 * rounding, 1e-4) if found.status == "optimal" else 10 * rounding)
    value = found.objective
    if not has_promises:  # which would differ between the two statements
        saved = {key: x for key, x in found.to_dict().items() if key in ("contract", "clubs")}
        audit = mhsolve.verify(plain, saved)
        value = audit.objective
        if audit.max_violation > allowed:
            yield f"{disguise.stated}: {found.status}, but violated by {audit.max_violation:.3g}"
    both_optimal = found.status == expected.status == "optimal"
    if both_optimal and abs(value - expected.objective) > 10 * allowed:
        yield f"{disguise.stated}: optimal at {value}, and not {expected.objective}"
