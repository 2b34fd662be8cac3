"""Seeded random problems: agreement with the plain LP, and what theory says must hold."""

import copy
import itertools

import numpy as np
import pytest
from pytest import approx

from tests import random_problems, reference
from tests.stress import ordinary as stress
from tests.support import optimum, solved


@pytest.mark.parametrize("model", ["moral_hazard", "screening"])
@pytest.mark.parametrize("first", [0, 40])
def test_lp_and_dw_agree_with_the_plain_lp(model, first):
    statuses = set()
    for seed in range(first, first + 40):
        document = getattr(random_problems, model)(seed)
        expected, _ = getattr(reference, model)(document)
        for method in ("lp", "dw"):
            result = solved(document, method=method)
            statuses.add(result.status)
            assert result.status == ("infeasible" if expected is None else "optimal"), seed
            assert result.objective == approx(expected, abs=1e-7), seed
    assert statuses == {"optimal", "infeasible"}


@pytest.mark.parametrize("kind", stress.KINDS)
def test_a_slice_of_the_stress_campaign(kind):
    for seed in range(8):
        statuses, wrong = stress.run(kind, seed)
        assert statuses and not wrong, seed


def upper(result):
    return -np.inf if result.status == "infeasible" else result.bound


def lower(result):
    return result.objective if result.status in stress.AUDITED else -np.inf


def assert_descending(results, seed):
    """Each class contains the next. So do their values, where they are shown to be optimal."""
    for wider, narrower in itertools.pairwise(results):
        best = wider.objective if wider.status == "optimal" else upper(wider)
        assert lower(narrower) <= best + 1e-7, seed


@pytest.mark.parametrize("method", ["dw", "hybrid"])
def test_more_information_or_more_lotteries_never_hurt(method):
    classes = [("full", "all"), ("hidden", "all"), ("hidden", "action"), ("hidden", "none")]
    strict = 0
    for seed in range(15):
        document = random_problems.moral_hazard(seed, continuous=True)
        results = [
            solved(document, {"formulation.information": i, "formulation.lotteries": k}, method)
            for i, k in classes
        ]
        assert_descending(results, seed)
        strict += lower(results[0]) > lower(results[-1]) + 1e-4
    assert strict


def test_finer_nested_grids_and_continuous_pay_are_never_worse():
    for seed in range(25):
        document = random_problems.moral_hazard(seed)
        grids = [{"c.continuous": True}, {"c.points": 17}, {"c.points": 9}, {"c.points": 3}]
        assert_descending([solved(document, grid) for grid in grids], seed)


def test_the_hybrid_is_never_worse_than_its_lp_start():
    for seed in range(15):
        document = random_problems.moral_hazard(seed)
        assert (
            lower(solved(document, method="hybrid")) >= lower(solved(document, method="lp")) - 1e-8
        )


def economy(scale=1.0, shift=0.0, money=1.0, order=(0, 1, 2, 3), continuous=False):
    actions, outputs = np.array([0.1, 0.35, 0.6, 0.85]), np.array([1.0, 2.5, 4.0, 7.0])
    return {
        "parameters": {"scale": scale, "shift": shift, "money": money},
        "grids": {
            "compensation": {
                "c": {
                    "min": "0.1 * money",
                    "max": "6 * money",
                    "points": 25,
                    "continuous": continuous,
                }
            },
            "output": {"q": money * outputs[list(order)]},
            "action": {"a": actions[list(order)]},
        },
        "utility": {
            "agent": "scale * (crra(c / money, 2) - 0.4 * a^2 + shift)",
            "principal": "q - c",
        },
        "technology": {"density": "normal_pdf(q / money, 1 + 5 * a, 2)"},
        "formulation": {"reservation_utility": "scale * (shift - 0.9)"},
    }


@pytest.mark.parametrize(
    ("method", "continuous"),
    [("lp", False), ("dw", False), ("dw", True), ("hybrid", True), ("lagrangian", False)],
)
@pytest.mark.parametrize(
    "change",
    [
        {"scale": 1e-9},
        {"scale": 1e9},
        {"shift": 1e4},
        {"money": 1e-6},
        {"money": 1e9},
        {"order": (2, 0, 3, 1)},
    ],
    ids=str,
)
def test_units_and_order_do_not_change_the_economics(change, method, continuous):
    plain = solved(economy(continuous=continuous), method="dw")
    changed = solved(economy(continuous=continuous, **change), method=method)
    money = change.get("money", 1)
    assert changed.status == "optimal"
    assert changed.objective / money == approx(plain.objective, rel=1e-8)
    assert changed.expected["a"] == approx(plain.expected["a"], abs=1e-6)
    assert changed.expected["c"] / money == approx(plain.expected["c"], rel=1e-6)


@pytest.mark.parametrize("method", ["lp", "dw", "hybrid", "lagrangian"])
@pytest.mark.parametrize(
    ("name", "key", "level", "row", "sign"),
    [
        ("karaivanov", "reservation_utility", 3.3, "participation", -1),
        ("karaivanov-planner", "wealth", 0.05, "resources", 1),
        ("dollars", "reservation_utility", -0.7e-12, "participation", -1),
    ],
)
def test_the_coupling_multiplier_is_the_slope_of_the_value(name, key, level, row, sign, method):
    step = 1e-5 * abs(level)
    above, below = (optimum(name, {f"formulation.{key}": level + h}, method) for h in (step, -step))
    price = solved(name, {f"formulation.{key}": level}, method).multipliers[row]
    assert price > 0
    assert price == approx(sign * (above - below) / (2 * step), rel=1e-3)


@pytest.mark.parametrize("method", ["lp", "dw", "hybrid"])
def test_an_incentive_multiplier_is_the_cost_of_a_better_deviation(method):
    document = economy()
    (row, *_) = solved(document, method=method).multipliers["incentives"]

    def value(bonus):
        tempted = copy.deepcopy(document)
        tempted["utility"]["agent"] += f" + where(a == {row['deviation']['a']}, {bonus}, 0)"
        return optimum(tempted, method=method)

    assert row["multiplier"] == approx((value(-1e-5) - value(1e-5)) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("method", ["lp", "dw"])
@pytest.mark.parametrize("objective", ["agent", "principal"])
def test_screening_with_utility_that_falls_off_a_cliff(objective, method):
    """A column worth −1e31 must neither start the master nor, by a tie, spoil the bound."""
    document = {
        "model": "screening",
        "grids": {
            "allocation": {
                "c": {"min": 1e-8, "max": 4, "points": 20},
                "y": {"min": 0, "max": 5, "points": 20},
            }
        },
        "utility": {"agent": "crra(c, g) - (y / w)^2 / 2", "principal": "y - c"},
        "types": {f"t{i}": {"parameters": {"w": 1 + i / 2, "g": 5 + i / 3}} for i in range(3)},
        "formulation": {"objective": objective, "reservation_utility": -1.5},
    }
    clear_of_it = {"c": np.linspace(1e-8, 4, 20)[1:]}
    assert optimum(document, method=method) >= optimum(document, clear_of_it) - 1e-9


@pytest.mark.parametrize("seed", [139, 229, 269, 341, 637, 789])
def test_screening_problems_that_are_hard_to_settle(seed):
    statuses, wrong = stress.run("screening", seed, ["lp", "dw"])
    assert set(statuses.values()) <= {"optimal", "infeasible"} and not wrong


def test_no_bound_is_reported_that_an_audited_contract_beats():
    statuses, wrong = stress.run("continuous", 239)
    assert statuses["dw"] == "optimal" and not wrong
