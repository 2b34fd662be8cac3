"""A sweep carries one optimum to its neighbours. Each must get the answer that it gets alone."""

import numpy as np
import pytest

import mhsolve
from mhsolve import neighbours
from mhsolve.certificate import stack as stacked
from mhsolve.models.moral_hazard.stack import Neighbours
from mhsolve.solvers.warm_start import Basis
from mhsolve.solving import solve_watched
from mhsolve.sweeping.figures import figure_paths, figures
from mhsolve.watch import Watch
from tests.support import example

LEVEL = "formulation.reservation_utility"
RULES = {
    "constraints.always.cap": "c <= q / 2",
    "constraints.on_average.budget": "c <= 0.25 / kappa",
}
ENTANGLED = {"utility.agent": "crra(c, gamma) * (1 + z / 9) + kappa * crra(1 - z, delta)"}


def problems_along(file, settings, name, values):
    first = mhsolve.load(example(file), settings)
    return [mhsolve.load(first, {name: float(x)}) for x in values]


def assert_same_rows(problems, results):
    paths = figure_paths(problems[0])
    for problem, result in zip(problems, results, strict=True):
        try:
            alone = mhsolve.solve(problem)
        except mhsolve.ProblemError as error:
            assert str(result) == str(error)
            continue
        for path, found, right in zip(paths, figures(result, paths), figures(alone, paths)):
            close = pytest.approx(right, rel=1e-7, abs=1e-9) if type(right) is float else right
            assert found == close, path


@pytest.mark.parametrize(
    ("file", "settings", "name", "ends"),
    [
        ("karaivanov", {}, LEVEL, (2.2, 2.9)),
        ("karaivanov", {"formulation.binding": True}, LEVEL, (2, 2.4)),
        ("karaivanov", {"formulation.information": "full"}, LEVEL, (2.5, 3)),
        ("karaivanov-planner", {}, "formulation.wealth", (0, 0.2)),
        ("karaivanov", {}, "gamma", (0.4, 0.5)),
        ("karaivanov", {LEVEL: "none"}, "alpha", (0.68, 0.72)),
        ("karaivanov", RULES, "kappa", (1, 1.05)),
        ("karaivanov", ENTANGLED, "delta", (0.5, 0.55)),
    ],
)
def test_most_points_are_carried_and_get_their_own_answers(file, settings, name, ends):
    problems = problems_along(file, settings, name, np.linspace(*ends, 40))
    results = list(neighbours.solve_many(problems, None, None))
    assert sum(bool(result.contract) for result in results) < 15  # the rest were carried
    assert_same_rows(problems, results)


@pytest.mark.parametrize(
    ("settings", "name", "values"),
    [
        ({}, LEVEL, np.linspace(5.3, 5.6, 12)),  # it turns infeasible
        ({"c.min": 0}, "gamma", np.linspace(0.98, 1.02, 9)),  # log 0, and then −∞
        ({LEVEL: -1e9}, "gamma", 1 + np.linspace(-1e-9, 1e-9, 9)),  # a level inside the curve
        ({"constraints.always.cap": "c <= kappa / 2"}, "kappa", np.linspace(1, 0.9, 12)),
        ({}, "c.max", np.linspace(3, 3.01, 6)),
    ],
)
def test_nothing_is_carried_past_a_change_of_kind(settings, name, values):
    problems = problems_along("karaivanov", settings, name, values)
    assert_same_rows(problems, neighbours.solve_many(problems, None, None))


def test_the_certificate_of_a_stack_rejects_each_kind_of_fault():
    leader, *others = problems_along("karaivanov", {}, LEVEL, [2.6, 2.6001, 2.6002])
    solved = solve_watched(leader, "lp", Watch())
    stack = Neighbours(solved.model).stack(others)
    good = Basis(solved.model.program, solved.solution).carried(stack)

    def passes(stack=stack, **changes):
        return stacked.certify(stack, good._replace(**changes), 1e-9).optimal.tolist()

    assert passes() == [True, True]
    assert passes(stack._replace(rhs=stack.rhs + np.array([[0, 0], [0, 1e-8]]))) == [True, False]
    assert not any(passes(prices=good.prices * [1, 1.001]) + passes(mu=good.mu * 0))
    assert not any(passes(impossible=np.ones_like(good.impossible)))
    assert not any(passes(contracts=[c._replace(mass=c.mass * 1.001) for c in good.contracts]))
    assert not any(passes(stack._replace(allowed=~stack.allowed)))
    tempting = stack.utility.copy()
    tempting[:, -1] += 10  # an action that no multiplier prices
    assert not any(passes(stack._replace(utility=tempting)))
