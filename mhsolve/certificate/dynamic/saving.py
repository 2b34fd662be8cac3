"""The result's `certificate` for a repeated contract, and the way back from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.certificate import lottery
from mhsolve.certificate.dynamic.reach import keepable, proved_reach
from mhsolve.certificate.lottery import saved_array, saved_numbers
from mhsolve.program.block import Contract
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Limits, Period, Policy
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution


def saved(program: DynamicProgram, policy: Policy) -> dict[str, Any]:
    """The guess of the values, each node's multipliers, and those that rule promises out."""
    step = program.widest_step.program
    return {
        "limits": [
            [
                {"state": state, "sign": sign}
                | (lottery.saved(step, Solution.empty(multipliers)) or {})
                for (state, sign), multipliers in some.items()
            ]
            for some in policy.limits
        ],
        "periods": [
            {
                "continuation": None if (guess := period.continuation) is None else guess.tolist(),
                "nodes": [lottery.saved(step, solution) for solution in period.solutions],
            }
            for period in policy.periods
        ],
        "break_even": None if policy.break_even is None else _whole(step, policy.break_even),
    }


def _whole(step: Program, solution: Solution) -> dict[str, Any]:
    """With its contracts, which the result does not show."""
    contracts = [
        {"block": int(block), "mass": float(mass), "cells": cell.tolist()}
        | {"choices": x.tolist(), "shares": share.tolist()}
        for (block, cell, x, share), mass in zip(solution.contracts, solution.masses)
    ]
    return (lottery.saved(step, solution) or {}) | {"contracts": contracts}


def restored(program: DynamicProgram, policy: Policy | None, data: Mapping[str, Any]) -> Policy:
    """The policy with saved multipliers. Damaged data raises a built-in error."""
    limits = _limits(program, data["limits"])
    if policy is None:
        return Policy([], limits)
    pairs = zip(policy.periods, _counted(data, "periods", len(policy.periods)))
    policy = replace(policy, periods=[_period(program, *pair) for pair in pairs], limits=limits)
    if data.get("break_even") is not None:
        policy.break_even = _solution(policy.breaking_even(program), data["break_even"])
    return policy


def _counted(data: Mapping[str, Any], key: str, count: int) -> list[Any]:
    if len(data[key]) != count:
        raise ValueError(f"'{key}' should have {count} entries")
    return list(data[key])


def _limits(program: DynamicProgram, rounds: list[Any]) -> list[Limits]:
    kept, limits = program.every_node if program.horizon is None else None, []
    for entries in rounds:
        step, some = program.step(kept), Limits()
        for entry in entries:
            state, sign = range(program.states)[entry["state"]], 1 if entry["sign"] > 0 else -1
            proof = lottery.restored(step.extreme(state, sign), None, entry)
            assert proof.multipliers is not None
            some[state, sign] = proof.multipliers
        limits.append(some)
        inside, _ = keepable(program, proved_reach(step, some))
        kept = inside & kept if program.horizon is None else inside
    return limits


def _period(program: DynamicProgram, period: Period, data: Mapping[str, Any]) -> Period:
    steps = period.programs(program.step(period.kept))
    solutions = [
        solution if node is None else lottery.restored(step, solution, node)
        for step, solution, node in zip(
            steps, period.solutions, _counted(data, "nodes", len(period.solutions))
        )
    ]
    guess = None if period.kept is None else saved_array(data, "continuation", period.kept.shape)
    return replace(period, solutions=solutions, continuation=guess)


def _solution(step: Program, data: Mapping[str, Any]) -> Solution:
    contracts, masses = [], []
    for entry in data["contracts"]:
        block = step.block(range(step.blocks)[entry["block"]])
        cell = saved_numbers(entry, "cells", block.cells)
        x = saved_array(entry, "choices", (len(cell), len(step.parts[0].space.names)))
        contracts.append(Contract(block.number, cell, x, saved_array(entry, "shares", cell.shape)))
        masses.append(float(entry["mass"]))
    return lottery.restored(step, Solution(contracts, np.array(masses), None), data)
