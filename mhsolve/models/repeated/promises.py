"""The promise grid: what to say when it is too wide or too narrow."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.dynamic.reach import possible_nodes, within
from mhsolve.models import base
from mhsolve.models.repeated.steps import Steps
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Policy
from mhsolve.program.dynamic.step import Step
from mhsolve.spec.problem import Problem
from mhsolve.watch import Stopped

_PILE = 0.05  # the chance of being at an end of the grid that earns a warning
_ROOM = 1e-6  # of the grid's width: contracts that can pass an end by less are at a real limit
_MOST_ROUNDS = 80  # of the search for the promises that a wider grid could keep
_BETWEEN = 17  # promises in each state's range during that search
_STEADY = 1e-6  # relative change in the rate at which an end converges, or in the end itself


def dropped(problem: Problem, program: DynamicProgram, policy: Policy) -> list[str]:
    grid, periods = program.promises, policy.periods
    if program.horizon is not None:
        short = sum(
            (period.nodes.target >= 0).sum() < program.every_node.size for period in periods
        )
        if not short:
            return []
        return [
            f"In {short} of the {program.horizon} periods some promises cannot be kept, and were "
            "dropped. The policy lists those that remain."
        ]
    kept = periods[0].kept
    if kept is None or kept.all():
        return []
    if (kept == kept[0]).all() and kept.any():
        left, was = grid[kept[0]], "was" if (~kept[0]).sum() == 1 else "were"
        return [
            f"{len(grid) - len(left)} of the {len(grid)} promises cannot be kept, and {was} "
            f"dropped. Those from {left[0]:.10g} to {left[-1]:.10g} remain."
        ]
    pairs = "pairs of a state and a promise" if problem.state.grids else "promises"
    was = "was" if (~kept).sum() == 1 else "were"
    return [
        f"{(~kept).sum()} of the {kept.size} {pairs} cannot be kept, and {was} dropped. The policy "
        "lists those that remain."
    ]


def piles(
    program: DynamicProgram, policy: Policy, masses: Sequence[Floats], name: str
) -> list[str]:
    """Warn of each end of the grid that the path piles up on, though contracts could go past it.

    `masses` are on the nodes of each period from the first.
    """
    grid, warnings = program.promises, []
    if len(grid) < 2:
        return []
    room = _ROOM * (grid[-1] - grid[0])
    for side, end, word, remedy in ((0, grid[0], "bottom", "lower"), (1, grid[-1], "top", "raise")):
        most = 0.0
        for t, mass in enumerate(masses[1:], 1):
            period = policy.periods[min(t, len(policy.periods) - 1)]
            if period.reach is not None:
                beyond = (period.reach[period.nodes.state, side] - end) * (2 * side - 1)
                most = max(most, mass[(period.nodes.promise == end) & (beyond > room)].sum())
        if most >= _PILE:
            warnings.append(
                f"The promise {name} piles up on the {word} of its grid, {end:.10g}, with a chance "
                f"of up to {most:.0%}. Unless that is a real limit, {remedy} it: the answer may "
                "change."
            )
    return warnings


def why_unkeepable(
    problem: Problem, steps: Steps, program: DynamicProgram, proof: Policy, solver: base.Solver
) -> str:
    (state, promise), grid = program.start, program.promises
    possible, _ = possible_nodes(program, proof.limits)
    where = (
        f" in the state {base.spelt(problem, problem.state.at(state))}"
        if problem.state.grids
        else ""
    )
    try:
        low, high = _reach(program.step(possible[0]), solver)[state]
    except Stopped:
        return (
            f"The initial promise {promise:.10g} cannot be kept{where}. There was no time to find "
            "those that can: raise the time limit."
        )
    if low <= high:
        message = (
            f"The initial promise {promise:.10g} cannot be kept{where}. With this promise grid, "
            f"the range is from {low:.10g} to {high:.10g}."
        )
        remedy = "Change it, or widen the pay range and promise grid."
    else:
        empty = [t for t, kept in enumerate(possible, 2) if kept is not None and not kept.any()]
        when = "for ever" if program.horizon is None else f"in period {max(empty, default=1)}"
        message = f"No promise on the grid can be kept {when}{where}."
        remedy = "Move the promise grid, or widen the pay range."
    ranges = None
    with suppress(Stopped):
        ranges = _ranges_off_the_grid(steps, program, solver) if len(grid) else None
    if ranges is None:
        return f"{message} {remedy}"
    later = ranges if program.horizon is None else ranges[:-1] or ranges
    first, every = ranges[-1][state], np.concatenate(later)
    every = every[every[:, 0] <= every[:, 1]]
    if first[0] > first[1]:
        return f"No contract meets the constraints{where}, whatever is promised. Relax one."
    if low > high or not np.allclose(first, [low, high], _STEADY, 0):
        message += (
            f" On a wide enough grid, contracts can keep from {first[0]:.6g} to {first[1]:.6g}"
        )
        span = every[:, 0].min(), every[:, 1].max()
        same = np.allclose(first, span, _STEADY, 0)
        message += "." if same else f"; the grid may need from {span[0]:.6g} to {span[1]:.6g}."
    return f"{message} {remedy}"


def _reach(step: Step, solver: base.Solver) -> Floats:
    """(states, 2): the least and the most that the agent can be given."""
    ends = np.tile([np.inf, -np.inf], (step.routes.states, 1))
    for state in np.unique(step.state).tolist():
        for side, sign in enumerate((-1, 1)):
            solution, certificate = solver(step.extreme(state, sign))
            if solution.stopped:
                raise Stopped
            if certificate.audit is not None:
                ends[state, side] = sign * certificate.audit.objective + 0.0
    return ends


def _ranges_off_the_grid(
    steps: Steps, program: DynamicProgram, solver: base.Solver
) -> list[Floats] | None:
    """Each state's range of promises if any could be made: in each period from the last, or for
    ever. None if the search does not settle."""

    def before(ranges: Floats) -> Floats:
        real = ranges[ranges[:, 0] <= ranges[:, 1]]
        promises = (
            np.unique(np.linspace(real[:, 0], real[:, 1], _BETWEEN))
            if len(real)
            else program.promises
        )
        kept: Flags = within(ranges, promises)
        return _reach(steps.build(promises, kept), solver)

    if program.horizon is not None:
        found = [_reach(program.step(None), solver)]
        while len(found) < min(program.horizon, _MOST_ROUNDS):
            found.append(before(found[-1]))
        return found if len(found) == program.horizon else None

    # From a range that holds every lifetime utility, each round keeps what can be kept once more.
    ranges = np.tile(steps.lifetime_range(), (program.states, 1))
    moved = rate = np.full(ranges.shape, np.nan)
    for _ in range(_MOST_ROUNDS):
        after = before(ranges)
        change = np.where(after == ranges, 0, after - ranges)
        error = _STEADY * abs(after[np.isfinite(after)]).max(initial=0)
        if np.all(abs(change) <= error * (1 - steps.discount)):
            return [np.where(abs(after) <= error, 0.0, after)]
        rate, last_rate = np.where(change == 0, 0, change / moved), rate
        ranges, moved = after, change
        if np.all(abs(rate - last_rate) <= 1e-3 * (1 - rate)):  # Aitken: skip most of the way
            ranges = after + 0.999 * change * rate / (1 - rate)
            moved = rate = np.full(ranges.shape, np.nan)
    return None
