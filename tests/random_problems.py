"""Seeded random problems as plain documents. `wild` ones go to the corners that break solvers."""

import numpy as np

from tests import reference

# Formulas of pay x in [0, 4], effort a in [0, 1], and output y in [0, 6].
SEPARABLE = ["sqrt(x)", "log(0.1 + x)", "cara(x, 1.5)", "crra(0.05 + x, 2)", "x^0.8"]
AWKWARD = [
    "x",
    "x^(0.3 + 0.6 * a)",
    "x^2 / (1 + x^2)",
    "sqrt(x) * (1.5 - a)",
    "cara(x - a^2, 1)",
    "log(1 + x + a * y)",
    "min(x, 1 + 0.2 * x)",
    "x^1.5",
    "x - x^2 / 5",
]
STEEP = [
    "crra(1e-8 + x, 3)",
    "crra(1e-4 + x, 5)",
    "crra(0.01 + x, 10)",
    "cara(x, 12)",
    "log(1e-12 + x)",
]
MEMBER = ["x^g", "log(0.2 + x)", "x^(g + 0.3 * a)"]
PRINCIPAL = ["y - x", "y - x", "y - x", "cara(y - x, 0.3)", "y - x - 0.1 * x^2", "log(6 + y - x)"]


def pick(random, options):
    return options[random.integers(len(options))]


def _distributions(random, rows, outputs, wild):
    """Rows that lean toward high output as the action rises, with zeros, twins and rarities."""
    lean = np.linspace(-1, 1, rows)[:, None] * np.linspace(-1, 1, outputs) * random.uniform(0, 3)
    p = np.exp(lean + random.normal(size=(rows, outputs)) * pick(random, [0, 0.3, 1]))
    if random.random() < 0.35:
        rare = 10.0 ** -random.choice([6, 9, 12, 20, 100, 300], p.shape) * (
            wild and random.random() < 0.7
        )
        p = np.where((random.random(p.shape) < 0.3) & (p < p.max(1, keepdims=True)), rare, p)
    if wild and rows > 1 and random.random() < 0.3:
        p[1] = p[0] * (
            1 + pick(random, [0, 1e-15, 1e-12, 1e-9, 1e-6]) * random.normal(size=outputs)
        )
    return (p / p.sum(1, keepdims=True)).tolist()


def _in_units(formula, money, scale=1.0, shift=0.0):
    for short, name in (("x", "c"), ("y", "q")):
        formula = (
            formula.replace("exp", "EXP")
            .replace("max", "MAX")
            .replace(short, f"({name} / {money!r})")
        )
        formula = formula.replace("EXP", "exp").replace("MAX", "max")
    return f"{scale!r} * ({formula} + {shift!r})"


def _unit(random, wild):
    return float(10.0 ** random.integers(-6, 10)) if wild and random.random() < 0.5 else 1.0


def _economy(random, wild, most_actions=5, most_points=9, utilities=None):
    actions, outputs = random.integers(1, most_actions + 1), random.integers(1, 5)
    effort = np.linspace(0, 1, actions)
    if wild and actions > 1 and random.random() < 0.2:
        effort[1] = 10.0 ** -random.integers(6, 15)
    money, inputs = _unit(random, wild), 1 + (random.random() < 0.15)
    utilities = utilities or SEPARABLE + AWKWARD + STEEP * wild
    agent = (
        f"{pick(random, utilities)} - {pick(random, [0, 0.1, 0.3, 1])} * a^{pick(random, [1, 2])}"
    )
    shift = pick(random, [0, 0, 0, 5.0, -1e3, 1e6]) if wild else 0.0
    grids = {
        "compensation": {
            "c": {"min": 0.0, "max": 4 * money, "points": int(random.integers(2, most_points + 1))}
        },
        "output": {"q": (money * (np.arange(outputs) * 6 / 4 + 0.5)).tolist()},
        "action": {"a": effort.tolist()},
    }
    principal = pick(random, PRINCIPAL)
    if inputs > 1:
        grids["input"], principal = {"k": [0.0, 1.0]}, f"{principal} - 0.2 * k"
    return {
        "grids": grids,
        "utility": {
            "agent": _in_units(agent, money, _unit(random, wild), shift),
            "principal": _in_units(principal, money, money),
        },
        "technology": {"table": _distributions(random, actions * inputs, outputs, wild)},
    }


def _level(random, document, who, wild):
    """A level of utility: usually within reach, sometimes beyond it, sometimes on its edge."""
    top, p = document["grids"]["compensation"]["c"]["max"], reference.technology(document)
    actions, outputs = (reference.points(document, role) for role in ("action", "output"))

    def flat(share):
        at = {"c": np.float64(share * top), "k": 0.0}
        utility = [
            [reference.value(document["utility"][who], at | a | q) for q in outputs]
            for a in actions
        ]
        return float((p[:, 0] * utility).sum(1).max())

    if wild and random.random() < 0.15:
        return flat(pick(random, [0, 1]))
    if random.random() < 0.1:
        return flat(1) + (flat(1) - flat(0.5)) * random.uniform(-0.1, 0.3)
    return flat(random.uniform(0.02, 0.8))


def moral_hazard(seed, wild=False, continuous=False):
    random = np.random.default_rng([seed, wild, continuous])
    document = _economy(random, wild)
    if random.random() < 0.7:
        form = {
            "objective": "principal",
            "reservation_utility": _level(random, document, "agent", wild),
        }
    else:
        form = {"objective": "agent", "wealth": -_level(random, document, "principal", wild)}
    form["binding"] = bool(random.random() < 0.2)
    form["information"] = "full" if random.random() < 0.1 else "hidden"
    form["lotteries"] = pick(
        random, ["all", "all", "all", "compensation"] + ["action", "none"] * continuous
    )
    if random.random() < 0.2:
        form["implement"] = {"a": pick(random, document["grids"]["action"]["a"])}
    document["grids"]["compensation"]["c"]["continuous"] = continuous
    return document | {"formulation": form}


def screening(seed, wild=False, continuous=False):
    random = np.random.default_rng([seed, wild, continuous, 1])
    money, scale = _unit(random, wild), _unit(random, wild)
    agent = pick(
        random,
        [
            "theta * l - x",
            "theta * sqrt(l) - x",
            "sqrt(x) - theta * l^2 / 4",
            "(x^0.6 * (1 - l)^0.4)^(1 / theta)",
            "crra(0.05 + x, theta) - l",
        ]
        + ["crra(1e-6 + x, 1 + theta) - l^2"] * wild,
    )
    buyer = agent.startswith("theta")
    theta = random.uniform(1, 3, random.integers(1, 5)).round(2)
    if wild and len(theta) > 1 and random.random() < 0.3:
        theta[1] = theta[0] + pick(random, [0, 1e-12, 1e-6])
    masses = random.choice([1, 0.5, 2] + [1e-6, 0] * wild, len(theta))
    masses[0] = 1
    types = {
        f"t{i}": {
            "mass": float(mass),
            "weight": float(random.uniform(0.3, 2)),
            "parameters": {"theta": float(x)},
        }
        for i, (mass, x) in enumerate(zip(masses, theta))
    }
    form = {"objective": "agent", "wealth": money * pick(random, [0, 0, 1.0, -0.5, -30.0])}
    if random.random() < 0.5:
        form = {
            "objective": "principal",
            "reservation_utility": scale * pick(random, [0, 0, 0.5, -1.0, 9.0]),
        }
    form["information"] = "full" if random.random() < 0.15 else "hidden"
    form["binding"] = bool(random.random() < 0.1)
    sizes = random.integers(2, 7, 2).tolist()
    return {
        "model": "screening",
        "grids": {
            "allocation": {
                "c": {"min": 0.0, "max": 4 * money, "points": sizes[0], "continuous": continuous},
                "l": {
                    "min": 0.0,
                    "max": 1.0,
                    "points": sizes[1],
                    "continuous": continuous and random.random() < 0.7,
                },
            }
        },
        "utility": {
            "agent": _in_units(agent, money, scale),
            "principal": _in_units("x - l^2" if buyer else "2 * l - x", money, money),
        },
        "types": types,
        "formulation": form,
    }


def clubs(seed, wild=False):
    """A document, and the factor by which its value exceeds that of its twin in plain units."""
    random = np.random.default_rng([seed, wild, 2])
    actions, outputs = random.integers(1, 4), random.integers(1, 3)
    table = _distributions(random, 2 * actions, outputs, wild)
    kinds = {"idle": (["sqrt(x)"], "a == 0 and k == 0", "full")} if random.random() < 0.7 else {}
    for i in range(random.integers(1, 3)):
        jobs = [
            f"{pick(random, MEMBER)} - {pick(random, [0, 0.1, 0.4])} * a"
            for _ in range(random.integers(1, 3))
        ]
        kinds[f"firm{i}"] = (
            jobs,
            pick(random, ["k > 0", "a >= 0", "a == 0 or k > 0"]),
            pick(random, ["hidden", "hidden", "full"]),
        )
    types = {
        f"t{i}": {
            "mass": pick(random, [1.0, 0.3] + [0.0] * (wild and i > 0)),
            "weight": float(random.uniform(0.2, 1)),
            "parameters": {"g": pick(random, [0.3, 0.5])},
        }
        for i in range(random.integers(1, 3))
    }
    least = pick(random, [0, 0, 0, 1.0])
    size = int(random.integers(2, 5))
    capital = pick(random, [0, 0.2, 0.6, 5])

    def document(money, scale):
        return {
            "model": "clubs",
            "grids": {
                "compensation": {"c": {"min": least * money, "max": 3 * money, "points": size}},
                "output": {"q": (money * (0.5 + 2 * np.arange(outputs))).tolist()},
                "action": {"a": np.linspace(0, 1, actions).tolist()},
                "input": {"k": [0.0, money]},
            },
            "technology": {"table": table},
            "endowments": {"k": capital * money},
            "types": types,
            "clubs": {
                name: {
                    "jobs": {f"j{i}": _in_units(job, money, scale) for i, job in enumerate(jobs)},
                    "only": only,
                    "information": seen,
                }
                for name, (jobs, only, seen) in kinds.items()
            },
        }

    scale = _unit(random, wild)
    return document(_unit(random, wild), scale), document(1.0, 1.0), scale


def repeated(seed, wild=False):
    """A document, its twin in plain units, and the ratio of their values."""
    random = np.random.default_rng([seed, wild, 3])
    plain = _economy(random, False, 3, 4, SEPARABLE + AWKWARD[:5])
    plain["technology"]["table"] = _distributions(
        random, *np.shape(plain["technology"]["table"]), wild
    )
    beta = pick(random, [0.3, 0.5])
    levels = [_level(random, plain, "agent", wild) for _ in range(2)]
    low, high = min(levels) - 0.3, max(levels) + 0.3
    form = {"discount": beta, "information": pick(random, ["hidden", "hidden", "full"])}
    lifetime = 1 / (1 - beta)
    if random.random() < 0.6:
        form["periods"] = int(random.integers(1, 4))
        lifetime *= 1 - beta ** form["periods"]
    promises, start = np.linspace(low, high, 4) * lifetime, random.uniform(low, high) * lifetime

    def document(money, scale):
        utility = plain["utility"]
        return plain | {
            "model": "repeated",
            "grids": plain["grids"] | {"promise": {"w": (scale * promises).tolist()}},
            "utility": {
                "agent": f"{scale!r} * {utility['agent']}",
                "principal": f"{money!r} * {utility['principal']}",
            },
            "formulation": form | {"initial_promise": scale * start},
        }

    money = _unit(random, wild)
    return document(money, _unit(random, wild)), document(1.0, 1.0), money
