"""Which promises can be kept today, given those that may be made for tomorrow.

With lotteries, what contracts can give the agent in one state is an interval.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.dynamic.reach import keepable, proved_reach
from mhsolve.errors import SolverError
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Limits
from mhsolve.program.dynamic.step import Step
from mhsolve.solvers.dynamic import frontier
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped


class Reach(NamedTuple):
    ends: Floats  # (states, 2): the least and the most that a contract was found to give
    limits: Limits  # the proof for the promises that are left out
    kept: Flags  # (states, promises)
    can_start: bool


def reach(program: DynamicProgram, following: Flags | None, runner: Runner) -> Reach:
    step = program.step(following)
    runner.watch.check("finding the promises that can be kept")
    # On an infinite horizon, a promise that an earlier round dropped needs no second proof.
    open_ = following if program.horizon is None else program.every_node
    assert open_ is not None
    if frontier.suits(step):
        with suppress(frontier.GaveUp):
            found, agreed = _proved(program, step, open_, *frontier.extremes(step, runner.watch))
            if agreed:
                return found
    # A promise between what was found and what is proved stays, and the audit will judge it.
    return _proved(program, step, open_, *_extremes(step, runner))[0]


def _proved(
    program: DynamicProgram, step: Step, open_: Flags, ends: Floats, every: Limits
) -> tuple[Reach, bool]:
    """The reach, and whether its proof rules out just the promises that lie beyond the ends."""
    limits = Limits()
    for side, sign in enumerate((-1, 1)):
        one_sided = np.where(np.arange(2) == side, ends, [-np.inf, np.inf])
        inside, can_start = keepable(program, one_sided)
        drops = np.any(open_ & ~inside, axis=1)
        drops[program.start[0]] |= not can_start
        limits |= {key: every[key] for key in every if key[1] == sign and drops[key[0]]}
    (kept, can_start), found = (
        keepable(program, proved_reach(step, limits)),
        keepable(program, ends),
    )
    agreed = can_start == found[1] and not (open_ & (kept != found[0])).any()
    return Reach(ends, limits, open_ & kept, can_start), agreed


def _extremes(step: Step, runner: Runner) -> tuple[Floats, Limits]:
    ends, limits = np.tile([np.inf, -np.inf], (step.routes.states, 1)), Limits()
    for state in np.unique(step.state).tolist():
        for side, sign in enumerate((-1, 1)):
            outcome = runner.run("dw", step.extreme(state, sign))
            solution, certificate = outcome.solution, outcome.certificate
            if solution.stopped:
                raise Stopped
            if solution.multipliers is None:
                raise SolverError("it could not settle which promises can be kept")
            limits[state, sign] = solution.multipliers
            if certificate.audit is not None:
                ends[state, side] = sign * certificate.audit.objective + 0.0
    return ends, limits
