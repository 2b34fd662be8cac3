"""An upper bound on the value at every node.

Take any guess U of the values, and the dual bound of each node's step under U. If no bound exceeds
U by more than ε ≥ 0, the true value is at most the bound + δε/(1 − δ). A solver aims U a hair high
at each node, so that ε is 0 and a costly promise does not blur a cheap one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.bound import block_values, dual_bound, is_impossible
from mhsolve.certificate.dynamic.audit import PolicyAudit
from mhsolve.certificate.proof import Proof
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Period, Policy
from mhsolve.program.dynamic.step import PROMISE
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.tolerances import LAST_DIGIT, SUM_ROUNDING

# Of the gap that the tolerance allows the cheapest node, which the cells' bounds may use up.
_PROOF_SHARE = 0.05
_BLOCKS = 20_000  # bounded at a time


def upper_bounds(
    program: DynamicProgram,
    policy: Policy,
    possible: list[Flags | None],
    report: PolicyAudit,
    tolerance: float,
    proof: Proof,
) -> tuple[list[Floats], float]:
    """On the true value at every node of each period, and the largest residual.

    `possible` marks the next nodes that are not ruled out. A step that omits one bounds nothing.
    """
    least = min(scales.min(initial=np.inf) for scales in report.scales)
    proof.accuracy = _PROOF_SHARE * tolerance * least * program.impatience
    periods, discount, bounds = policy.periods, program.discount, []
    for period, needed in zip(periods, possible):
        if period.kept is None or needed is None or not (needed & ~period.kept).any():
            bounds.append(_step_bounds(program, period, proof))
        else:
            bounds.append(np.full(len(period.solutions), np.inf))

    if program.horizon is None:
        found = _residuals(program, periods[0], periods[0], bounds[0])
        excess = discount * found.max(initial=0) / (1 - discount)
        return [bounds[0] + excess], float(abs(found).max(initial=0))
    largest = 0.0
    for t in range(len(periods) - 2, -1, -1):
        found = _residuals(program, periods[t], periods[t + 1], bounds[t + 1])
        bounds[t] += discount * found.max(initial=0)
        largest = max(largest, float(abs(found).max(initial=0)))
    return bounds, largest


def _step_bounds(program: DynamicProgram, period: Period, proof: Proof) -> Floats:
    step, (states, promises, _) = (
        program.step(period.kept).valued(period.continuation),
        period.nodes,
    )
    bounds = np.full(len(states), np.inf)
    exact = not step.program.continuous or (
        step.family.local.own_curves
        and all(p.cells.is_exact(len(p.payoffs)) for p in step.family.parts)
    )
    for state in np.unique(states).tolist():
        own, priced = step.in_state(state), list[tuple[int, Multipliers]]()
        for node in np.flatnonzero(states == state).tolist():
            multipliers = period.solutions[node].multipliers
            if multipliers is not None and exact and _plain(multipliers):
                priced.append((node, multipliers))
            elif not proof.watch.expired():  # a policy is worth having even with no bound
                bounds[node] = dual_bound(step.at(state, promises[node]), multipliers, proof)
        size = max(1, _BLOCKS // max(own.blocks, 1))
        for start in range(0, len(priced), size):
            if proof.watch.expired():
                break
            nodes, every = map(list, zip(*priced[start : start + size]))
            proof.watch.work["bounds side by side"] += 1
            bounds[nodes] = side_by_side(own, promises[nodes], every)
    return bounds


def _plain(multipliers: Multipliers) -> bool:
    return multipliers.own_prices is None and multipliers.prices[0] == 1


def side_by_side(step: Program, promises: Floats, every: Sequence[Multipliers]) -> Floats:
    """What `dual_bound` gives at each promise in turn, where cells are maximised exactly."""
    family, count, prices = step.families[0], step.blocks, np.array([m.prices for m in every])
    blocks = np.tile(np.arange(count), len(every))
    shape = (len(every), count, max(m.mu.shape[1] for m in every))
    rows, mu = np.zeros(shape, int), np.zeros(shape)
    for i, own in enumerate(every):
        rows[i, :, : own.mu.shape[1]], mu[i, :, : own.mu.shape[1]] = own.rows, own.mu
    node, block, slot = mu.nonzero()
    priced, a, k = rows[node, block, slot], family.action[block], family.setting[block]
    sound = (mu[node, block, slot] > 0) & (priced >= 0) & (priced < family.local.count)
    if not (sound.all() and family.local.holds_in(a, k, priced).all()):
        return np.full(len(every), np.inf)

    # With no right-hand side for the promise, its price times that can be taken off afterwards.
    rhs = step.rhs.copy()
    rhs[PROMISE] = lift = step.rhs[PROMISE] - step.target[PROMISE]
    step, wanted = step.with_rhs(rhs), promises - lift
    impossible = np.concatenate([own.impossible for own in every])
    rows, mu = (x.reshape(len(blocks), shape[2]) for x in (rows, mu))
    held = Multipliers(step.objective_only, rows, mu, impossible, prices.repeat(count, axis=0))
    if len(claimed := np.flatnonzero(impossible)):
        rays = replace(held.among(claimed), own_prices=None)
        impossible[claimed] = is_impossible(step, blocks[claimed], rays)
    values, counted = np.full(len(blocks), -np.inf), np.flatnonzero(~impossible)
    values[counted] = block_values(step, blocks[counted], held.among(counted), margin=True)
    price = prices[:, PROMISE]
    rounding = SUM_ROUNDING * abs(price) * (abs(wanted) + LAST_DIGIT * abs(promises))
    bounds = values.reshape(shape[:2]).max(1, initial=-np.inf) - price * wanted + rounding
    return np.where(((prices >= 0) | step.equal).all(1) & ~np.isnan(bounds), bounds, np.inf)


def _residuals(program: DynamicProgram, period: Period, after: Period, bounds: Floats) -> Floats:
    """By how much the bounds on the nodes that may follow exceed what this period took them for."""
    assert period.kept is not None
    guess = 0.0 if period.continuation is None else period.continuation
    missing = ~after.nodes.on_grid(program, np.ones(len(bounds), bool))
    return np.where(missing, np.inf, after.nodes.on_grid(program, bounds) - guess)[period.kept]
