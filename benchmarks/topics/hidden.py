"""Hidden types with hidden actions, beside Prescott's LP as a skilled user would write it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

import mhsolve
from benchmarks.cases import Case


def off_path_lp(problem: mhsolve.Problem) -> float:
    """One sparse LP over y(type, input, action, output, pay) = mass × the chance of that pay.

    A variable bounds each liar's utility after each recommendation, and where output is hidden
    another bounds it after each action and true output. Continuous pay is taken as a lottery over
    the ends of its range, which is exact where both sides are neutral to risk.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    assert problem.agent and problem.principal
    form, types, (pay,) = problem.formulation, problem.types, problem.choice.grids
    c = pay.points[[0, -1]] if pay.continuous else pay.points
    roles = (problem.input, problem.action, problem.output)
    shape = (len(types), *(role.size for role in roles), len(c))
    at = {pay.name: c}
    for name in types[0].parameters:
        at[name] = np.reshape([kind.parameters[name] for kind in types], (-1, 1, 1, 1, 1))
    for axis, role in enumerate(roles):
        at |= {n: x.reshape(-1, *[1] * (3 - axis)) for n, x in role.columns().items()}
    u, w = (np.broadcast_to(side.expr(at), shape) for side in (problem.agent, problem.principal))
    p = np.moveaxis(problem.technology, 0, 1).reshape(*shape[:4], 1)
    y, mass = np.arange(u.size).reshape(shape), np.array([kind.mass for kind in types])
    everyone = mass[:, None, None, None, None] * p
    bounds: dict[Any, int] = defaultdict(itertools.count(u.size).__next__)
    above: list[tuple[Any, ...]] = []  # each row: its level, then pairs of columns and entries

    for s, t in itertools.product(range(len(types)), repeat=2):
        blocks = list(np.ndindex(shape[1:3]))
        for (k, a), b in itertools.product(blocks, range(shape[2])):
            best = (y[t, k, a], p[s, k, a] * u[s, k, a]) if s == t else (bounds[s, t, k, a], 1)
            if "output" not in form.hidden:
                above.append((0, best, (y[t, k, a], -p[s, k, b] * u[s, k, b])))
                continue
            after = [bounds[s, t, k, a, b, q] for q in range(shape[3])]
            above.append((0, best, (after, -p[s, k, b, :, 0])))
            for q, report in np.ndindex(shape[3], shape[3]):
                above.append((0, (after[q], 1), (y[t, k, a, report], -u[s, k, b, q])))
        if s != t:
            lying = [bounds[s, t, k, a] for k, a in blocks]
            above.append((0, (y[s], p[s] * u[s]), (lying, -np.ones(len(lying)))))
        elif (least := types[s].reservation_utility) is not None:
            above.append((least, (y[s], p[s] * u[s])))
    if form.objective == "agent":
        above.append((-form.wealth, (y, everyone * w)))
    above += [(0, (y, everyone * line.formula.expr(at))) for line in problem.constraints]
    equal: list[tuple[Any, ...]] = [(1, (own[:, :, 0], 1)) for own in y]
    equal += [(0, (own[0], 1), (cell, -1)) for own in y.reshape(-1, *shape[3:]) for cell in own[1:]]

    def matrix(rows: list[tuple[Any, ...]]) -> tuple[Any, Any]:
        pieces = [np.broadcast_arrays(i, *pair) for i, row in enumerate(rows) for pair in row[1:]]
        i, j, x = (np.concatenate([piece.ravel() for piece in own]) for own in zip(*pieces))
        entries = sparse.csc_array((x, (i, j)), shape=(len(rows), u.size + len(bounds)))
        return -entries, -np.array([row[0] for row in rows], float)

    gain = np.append(everyone * (u if form.objective == "agent" else w), np.zeros(len(bounds)))
    limits = np.repeat([[0, np.inf], [-np.inf, np.inf]], [u.size, len(bounds)], axis=0)
    return float(-linprog(-gain, *matrix(above), *matrix(equal), limits).fun)


def _case(file: str, overrides: dict[str, Any] | None = None, **targets: Any) -> Case:
    return Case(file, overrides or {}, peer=f"{__name__}.off_path_lp", agreement=1e-6, **targets)


CASES = {
    "talent": _case("talent", seconds=0.2),
    "talent-8": _case("talent", {"talent.points": 8}),
    "talent-30": Case("talent", {"talent.points": 30}),
    "talent-sure": Case("talent", {"c.continuous": True, "formulation.lotteries": "none"}),
    "regulation": Case("regulation"),
    "regulation-lotteries": _case(
        "regulation", {"formulation.lotteries": "all", "constraints": {}}
    ),
    "interim-shock": _case("../benchmarks/problems/interim-shock"),
    "farm-credit": _case("../benchmarks/problems/farm-credit"),
}
