"""The prices that decentralise an optimal mix of clubs, and the audit of that equilibrium.

With μ the resource multipliers and λ the types', in units of the numeraire,

    a job's price   = weight × utility − λ_type,
    a club's value  = μ_consumption × E[consumption − output] + μ_endowments · inputs + its charge.

The charge is for the user's `on_average` constraints. A member pays the price of his job, so
a wage is a negative price.
"""

from __future__ import annotations

from typing import Any

from mhsolve.spec.problem import Problem
from mhsolve.tolerances import EQUILIBRIUM_ROOM


def decentralise(
    problem: Problem,
    clubs: list[dict[str, Any]],
    multipliers: dict[str, Any],
    gains: list[list[float]],
    charges: list[float],
    best_profit: float,
    scale: float,
) -> dict[str, Any]:
    """`gains` are the job prices in weighted utility, for each club and job.

    `best_profit` bounds what any club could make, and `scale` is the size of the objective.
    """
    rents, consumption = multipliers["endowments"], multipliers["consumption"]
    goods = rents | {"consumption": consumption, "weighted utility": 1.0}
    numeraire, unit = next((name, price) for name, price in goods.items() if price > 0)
    names = [kind.name for kind in problem.types]
    utility, spending = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
    for club, own_gains, charge in zip(clubs, gains, charges):
        club["job_prices"] = {}
        for (job, name), gain in zip(club["members"].items(), own_gains):
            price = gain / unit
            club["job_prices"][job] = price
            utility[name] += club["mass"] * club["utilities"][job]
            spending[name] += club["mass"] * price
        rent = sum(price * club["at"][name] for name, price in rents.items())
        club["value"] = (rent + charge - consumption * club["surplus"]) / unit

    wealth = sum(rents[name] * stock for name, stock in problem.endowments.items()) / unit
    population = sum(kind.mass for kind in problem.types)
    errors = {
        "club_balance": max(abs(sum(c["job_prices"].values()) - c["value"]) for c in clubs),
        "income_balance": abs(sum(spending.values()) - wealth),
        "unformed_profit": max(best_profit, 0.0) / unit,
    }
    allowed = EQUILIBRIUM_ROOM * problem.solver.tolerance * scale / unit * max(1, 1 / population)
    holds = all(error <= allowed for error in errors.values())
    types = {
        kind.name: {
            "mass": kind.mass,
            "utility": utility[kind.name] / kind.mass if kind.mass else None,
            "expenditure": spending[kind.name],
            "income": spending[kind.name] / kind.mass if kind.mass else None,
            "endowment_share": spending[kind.name] / wealth if wealth else None,
        }
        for kind in problem.types
    }
    free = [name for name, price in rents.items() if price == 0]
    notes = [f"{name} is free, so prices are in units of {numeraire}." for name in free]
    warnings = [] if holds else ["These prices are not shown to be an equilibrium."]
    return {
        "clubs": clubs,
        "types": types,
        "numeraire": numeraire,
        "decentralisation": {"holds": holds, "wealth": wealth} | errors,
        "notes": notes,
        "warnings": warnings,
    }
