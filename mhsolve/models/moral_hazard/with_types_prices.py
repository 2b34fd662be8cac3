"""The shadow prices of a menu, under the names of the types and constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mhsolve.arrays import Ints
from mhsolve.certificate.mechanism import MenuAudit
from mhsolve.models import base
from mhsolve.models.constraints import constraint_prices
from mhsolve.program.mechanism import ACTION, BLOCK, REPORTS, TYPE, Mechanism, Menu, Prices
from mhsolve.program.solution import Solution
from mhsolve.spec.problem import Problem
from mhsolve.tolerances import NEGLIGIBLE_PRICE


def recommended(problem: Problem, mechanism: Mechanism, block: int) -> dict[str, float]:
    a, k = mechanism.family.action[block], mechanism.family.setting[block]
    return problem.action.at(a) | problem.input.at(k % problem.input.size)


def misreports_of(reports: Ints) -> list[tuple[int, int]]:
    return [(true, report) for true, report in enumerate(reports.tolist()) if true != report]


def shadow_prices(
    problem: Problem, mechanism: Mechanism, free: Sequence[int], menu: Menu, audit: MenuAudit
) -> dict[str, Any]:
    """`free` lists the types that have a participation row."""
    program, names = mechanism.program, [kind.name for kind in problem.types]
    shadow = menu.shadow or Prices.zero(mechanism)
    solution = Solution(menu.contracts, menu.masses, menu.shadow and shadow.multipliers)
    coupling = base.reported_prices(program, solution).tolist()
    found: dict[str, Any] = {"participation": dict(zip((names[t] for t in free), coupling[1:]))}
    if problem.formulation.objective == "agent":
        found = {"resources": coupling[1]}

    least = NEGLIGIBLE_PRICE * program.row_units[0] / mechanism.unit
    position = {contract.block: i for i, contract in enumerate(menu.contracts)}
    priced = [
        (line, float(price))
        for line, price in zip(shadow.strategies, shadow.strategy_prices)
        if price > least and line[BLOCK] in position
    ]

    def named(line: Ints, price: float) -> base.Row:
        told = {"recommended": recommended(problem, mechanism, line[BLOCK])}
        strategy = base.strategy_named(problem, line[ACTION], misreports_of(line[REPORTS]))
        return told | strategy | {"multiplier": price}

    incentives = [
        {
            "type": names[true],
            "claims": names[claimed],
            "multiplier": price,
            "slack": float(-audit.gains[true, claimed]) + 0.0,
            "then": [
                named(line, mu)
                for line, mu in priced
                if line[TYPE] == true and program.pool[line[BLOCK]] == claimed
            ],
        }
        for (true, claimed), price in zip(shadow.claims.tolist(), shadow.claim_prices.tolist())
        if price > least
    ]
    about = []
    for i, (contract, own) in enumerate(zip(menu.contracts, audit.statements)):
        block = program.block(contract.block)
        whose = {"type": names[block.pool]}
        about.append(whose | {"recommended": recommended(problem, mechanism, block.number)})
        binding = base.binding_deviations(problem, program, solution, block, own)
        incentives += [about[-1] | row for row in binding]
        incentives += [
            whose | named(line, price) | {"slack": float(-audit.temptations[i, block.pool]) + 0.0}
            for line, price in priced
            if line[BLOCK] == block.number and line[TYPE] == block.pool
        ]
    constraints = constraint_prices(problem, program, solution, audit, about)
    return found | {"incentives": incentives} | constraints
