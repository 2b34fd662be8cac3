"""A policy as rows of a result, and back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from mhsolve.errors import refusal
from mhsolve.models import base
from mhsolve.models.moral_hazard.plain import saved_block
from mhsolve.models.repeated.steps import Steps
from mhsolve.program.block import Contract
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Nodes, Period, Policy
from mhsolve.program.dynamic.step import Step
from mhsolve.program.solution import Solution
from mhsolve.spec.problem import Problem


def contract_rows(
    problem: Problem, steps: Steps, step: Step, period: Period
) -> list[list[base.Row]]:
    """Each node's rows. Given output, the two parts' lotteries are drawn independently.

    After an ending, the promise in a row is what that ending gives the agent.
    """
    family, outputs, last = step.family, problem.output.size, period.kept is None
    own = [step.blocks_in(state) for state in range(problem.state.size)]
    drawn = []
    for node, (state, solution) in enumerate(zip(period.nodes.state.tolist(), period.solutions)):
        for (number, cell, x, share), mass in zip(solution.contracts, solution.masses):
            if len(family.parts) == 2:
                pay, later = np.nonzero(cell[:, None] + outputs == cell)
                chosen = np.where([name in steps.later for name in steps.names], x[later], x[pay])
                cell, x, share = cell[pay], chosen, share[pay] * share[later]
            drawn.append((node, own[state][number], mass, cell, x, share))
    if not drawn:
        return []
    *headings, cells, choices, shares = zip(*drawn)
    nodes, block, mass = (np.repeat(column, [len(c) for c in cells]) for column in headings)
    q, x, share = map(np.concatenate, (cells, choices, shares))
    a, k = family.action[block], family.setting[block]
    columns = {
        name: column[index]
        for role, index in ((problem.action, a), (steps.static.input, k), (problem.output, q))
        for name, column in role.columns().items()
    } | dict(zip(steps.names, x.T))
    columns[steps.promise] = steps.next_promise(last)(columns) + np.zeros(len(q))
    shown = [
        n for n in columns if n not in problem.state.names and not (last and n == steps.promise)
    ]
    points = zip(*(columns[name].tolist() for name in shown))
    joint, ends = mass * family.p[a, k, q] * share, step.routes.of(k, q, x)

    states = [problem.state.at(state) for state in range(problem.state.size)]
    found: list[dict[Any, base.Row]] = [{} for _ in period.solutions]
    lines = zip(nodes.tolist(), points, joint.tolist(), share.tolist(), ends.tolist())
    for node, point, probability, conditional, end in lines:
        if (row := found[node].get(point)) is None:
            row = {"at": dict(zip(shown, point)), "probability": 0.0, "conditional": 0.0}
            ended = end >= len(states)
            if problem.state.grids and not last:
                row["next_state"] = None if ended else dict(states[end])
            if problem.endings:
                row["ending"] = problem.endings[end - len(states)].name if ended else None
            found[node][point] = row
        row["probability"] += probability
        row["conditional"] += conditional
    return [list(rows.values()) for rows in found]


def read_policy(
    problem: Problem, steps: Steps, program: DynamicProgram, saved: Mapping[str, Any]
) -> Policy:
    by_period: dict[Any, dict[tuple[int, float], base.Row]] = defaultdict(dict)
    for entry in base.rows_of(saved, "policy"):
        period = None if program.horizon is None else base.number(entry, "period", "policy")
        if program.horizon is None and entry.get("period") is not None:
            raise refusal("policy", "it is for a finite horizon. Pass the --set of the run.")
        state = base.locate(problem.state, entry.get("state"), "policy")
        by_period[period][state, on_grid(program, base.number(entry, "promise", "policy"))] = entry

    periods, stray, kept = list[Period](), 0.0, None
    for t in [None] if program.horizon is None else range(program.horizon, 0, -1):
        nodes = Nodes.of(program, set(by_period[t]))
        listed = nodes.on_grid(program, np.ones(len(nodes.state), bool))
        if t in (None, 1) and not by_period[t]:
            raise refusal("policy", "it has no first period. Pass the --set of the run.")
        kept = listed if t is None else kept
        solutions = [
            _solution(steps, program.step(kept), node, by_period[t][node], last=kept is None)
            for node in sorted(by_period[t])
        ]
        stray = max([stray, *(solution.details["stray"] for solution in solutions)])
        periods.insert(0, Period(nodes, solutions, kept))
        kept = listed
    return Policy(periods, details={"stray": stray})


def on_grid(program: DynamicProgram, promise: float) -> float:
    """The first promise or that of the grid, if this is the same but for rounding."""
    known = np.append(program.start[1], program.promises)
    return float(next(iter(known[np.isclose(known, promise, 1e-14, 0)]), promise))


def _solution(
    steps: Steps, step: Step, node: tuple[int, float], entry: base.Row, last: bool
) -> Solution:
    """The contract of one saved node, as each part's lotteries."""
    problem, program, parts = steps.static, step.in_state(node[0]), step.family.parts
    place, state = f"policy at {node[1]:.10g}", entry.get("state")
    grouped = defaultdict(list)
    atoms: dict[int, list[tuple[int, list[float], float]]] = defaultdict(list)
    for row in base.rows_of(entry):
        at, share = row.get("at"), base.saved_share(row, place)
        if isinstance(at, dict) and isinstance(state, dict):
            at = at | state
        block, q = saved_block(problem, program, at, place), base.locate(problem.output, at, place)
        grouped[block.number].append((q, row))
        x = np.array([*base.saved_choice(steps.space, at, place), parts[-1].space.low[-1]])
        if (
            not last
            and step.routes.of(np.array(block.setting), np.array(q), x) < step.routes.states
        ):
            x[-1] = base.number(at, steps.promise, place)
            x[-1] = base.saved_choice(parts[-1].space, dict(zip(steps.names, x)), place)[-1]
        for i, part in enumerate(parts):
            own = [(name in steps.later) == (part is parts[-1]) for name in steps.names]
            choice = np.where(own, x, part.space.low).tolist()
            atoms[block.number].append((q + i * block.outputs, choice, share))
    blocks = [program.block(number) for number in grouped]
    masses, strays = zip(*(base.row_mass(b, grouped[b.number], place) for b in blocks))
    contracts: list[Contract] = [base.saved_contract(b, atoms[b.number]) for b in blocks]
    return Solution(contracts, np.array(masses), None, details={"stray": max(strays)})
