"""A run of neighbouring problems, as in a sweep.

One is solved in full. Its optimum is then carried to those after it, all at once, for as long as
the certificate accepts it. The first that it does not accept is solved in full, and so on.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

import numpy as np

from mhsolve.certificate import stack as stacked
from mhsolve.errors import SolverError
from mhsolve.models import module_of
from mhsolve.result import Result
from mhsolve.solvers.warm_start import Basis
from mhsolve.solving import Solved, solve_watched
from mhsolve.spec.problem import Problem
from mhsolve.watch import Stopped, Watch

_FIRST_STACK = 24  # problems; each further stack from the same basis is twice as high


def solve_many(
    problems: Sequence[Problem], method: str | None, time_limit: float | None
) -> Iterator[Result | Exception]:
    """Each problem's result, or what it raised. A carried result has only a sweep's figures."""
    done = failures = next_try = 0
    while done < len(problems):
        watch = Watch(time_limit or problems[done].solver.time_limit)
        done += 1
        try:
            leader = solve_watched(problems[done - 1], method, watch)
        except Exception as error:
            yield error
            continue
        yield leader.result
        if done >= next_try:
            before = done
            for result in _followers(leader, problems[done:], watch):
                done += 1
                yield result
            # Where no basis lasts, trying would only add to the cost.
            failures = failures + 1 if done == before else 0
            next_try = done + 2**failures // 4


def _followers(leader: Solved, problems: Sequence[Problem], watch: Watch) -> Iterator[Result]:
    neighbours = getattr(module_of(leader.problem.model, "model"), "neighbours", None)
    settled = leader.result.method in ("lp", "dw") and leader.result.status == "optimal"
    if not (neighbours and settled and problems) or (near := neighbours(leader.model)) is None:
        return
    basis, height = Basis(leader.model.program, leader.solution), _FIRST_STACK
    tolerance = leader.problem.solver.tolerance
    while some := list(takewhile(near.admit, problems[:height])):
        with np.errstate(all="ignore"):
            stack = near.stack(some)
            try:
                if len(stack.p) > 1:
                    basis.make_room(watch, tolerance)
                solution = basis.carried(stack)
            except (SolverError, Stopped, np.linalg.LinAlgError):
                return
            found = stacked.certify(stack, solution, tolerance)
            passed = int(np.append(found.optimal, False).argmin())
            figures = list(islice(near.figures(stack, solution, found), passed))
        for i, own in enumerate(figures):
            yield _result(leader, some[i], found, i, own)
        if passed < height:
            return
        problems, height = problems[height:], 2 * height


def _result(
    leader: Solved, problem: Problem, found: stacked.StackCertificate, i: int, own: dict[str, Any]
) -> Result:
    """It recommends what the leader does, and draws the same pay, so it has the same warnings."""
    first, objective, bound = leader.result, float(found.rows[i, 0]), float(found.bound[i])
    return type(first).of(
        title=problem.title,
        model=first.model,
        method=first.method,
        status="optimal",
        objective=objective,
        bound=bound,
        gap=max(bound - objective, 0.0),
        max_violation=float(found.max_violation[i]),
        warnings=[*problem.warnings, *first.warnings[len(leader.problem.warnings) :]],
        **own,
    )
