"""The promises that dual bounds rule out, round by round, since no contract delivers them."""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.proof import Proof
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Limits
from mhsolve.program.dynamic.step import PROMISE, Step
from mhsolve.tolerances import SAME_NUMBER

_ACCURACY = 1e-12  # of the cells' bounds, relative to the unit of the agent's utility


def proved_reach(step: Step, limits: Limits, proof: Proof | None = None) -> Floats:
    """(states, 2): in each state no contract gives the agent less than the first, or more."""
    reach, proof = np.tile([-np.inf, np.inf], (step.routes.states, 1)), proof or Proof(0.0)
    for (state, sign), multipliers in limits.items():
        proof.accuracy = _ACCURACY * step.program.row_units[PROMISE]
        bound = dual_bound(step.extreme(state, sign), multipliers, proof)
        reach[state, int(sign > 0)] = sign * bound
    reach[np.bincount(step.state, minlength=len(reach)) == 0] = np.inf, -np.inf
    return reach


def within(reach: Floats, promises: Floats) -> Flags:
    """(states, promises): those in each state's reach, or beyond it only by rounding."""
    size = np.where(np.isfinite(reach), abs(reach), 0)
    usual = np.sort(abs(promises))[len(promises) // 2] if len(promises) else 0
    low, high = (reach + SAME_NUMBER * np.maximum(size, usual) * [-1, 1]).T
    return ~((promises < low[:, None]) | (promises > high[:, None]))


def keepable(program: DynamicProgram, reach: Floats) -> tuple[Flags, bool]:
    """The nodes of the grid within this reach, and whether the first node is."""
    state, promise = program.start
    found = within(reach, np.append(program.promises, promise))
    return found[:, :-1], bool(found[state, -1])


def possible_nodes(
    program: DynamicProgram, limits: list[Limits], proof: Proof | None = None
) -> tuple[list[Flags | None], bool]:
    """For each period, the next nodes that are not ruled out; and whether the first node is not."""
    if program.horizon is None:
        kept, can_start = program.every_node, True
        for some in limits:
            inside, open_now = keepable(program, proved_reach(program.step(kept), some, proof))
            kept, can_start = kept & inside, can_start and open_now
        return [kept], can_start
    possible: list[Flags | None] = [None]
    for some in [*limits, *[{}] * program.horizon][: program.horizon]:
        inside, can_start = keepable(program, proved_reach(program.step(possible[-1]), some, proof))
        possible.append(inside)
    return possible[-2::-1], can_start
