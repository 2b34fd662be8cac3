"""Answers that we did not compute: closed forms, published tables, and other solvers' optima."""

import math

import pytest
from pytest import approx

from mhsolve.options import METHODS
from tests.support import cli, example, optimum, solved

ON_THE_GRID = {
    "karaivanov": 1.8772872936,
    "karaivanov-planner": 4.3494873175,
    "averse-principal": -0.5190384758,
    "dollars": 6083312.928288,
    "moving-support": 12.75,
    "random-pay": 2.4980388009,
    "two-tasks": 2.9458392402,
    "clubs": 0.5798562153,
    "monopoly": 2.5,
}
FIFTY_OUTPUTS = {
    "c.continuous": True,
    "c.points": 11,
    "a.points": 151,
    "q.points": 50,
    "formulation.lotteries": "action",
}


@pytest.mark.parametrize("method", ["lp", "dw", "lagrangian"])
@pytest.mark.parametrize("name", ON_THE_GRID)
def test_small_examples(name, method):
    assert optimum(name, method=method) == approx(ON_THE_GRID[name], rel=2e-10)


@pytest.mark.parametrize(
    ("name", "overrides", "method", "value"),
    [
        ("million", {}, "dw", 63.3297992590),
        ("million", FIFTY_OUTPUTS, "dw", 63.2068146),
        ("million", FIFTY_OUTPUTS, "hybrid", 63.2068146),
        ("heavy-tails", {}, "dw", 48.8354347),
        ("taxation", {}, "dw", 3.7122272757),
        ("repeated", {}, "dw", 5.294558496),
        ("repeated", {"beta": 0.95, "w.points": 50}, "dw", 21.325468931),
    ],
)
def test_large_examples(name, overrides, method, value):
    assert optimum(name, overrides, method) == approx(value, rel=5e-9)


def test_prescotts_lottery():
    result = solved("prescott")
    assert result.objective == approx(1.8949683007, abs=1e-10)
    masses = {r["at"]["a"]: r["probability"] for r in result.recommendations}
    assert masses == approx({0.05: 0.0924, 1.075: 0.9076}, abs=5e-5)


@pytest.mark.parametrize("method", ["lp", "dw"])
@pytest.mark.parametrize(
    ("points", "value"),
    [
        (21, 1.875882746),
        (41, 1.877252910),
        (81, 1.877259193),
        (161, 1.877262265),
        (321, 1.877263785),
    ],
)
def test_the_rows_of_sus_table(points, value, method):
    assert optimum("su-judd", {"c.points": points}, method) == approx(value, abs=5e-10)


@pytest.mark.parametrize("lotteries", ["all", "action", "compensation", "none"])
@pytest.mark.parametrize("method", ["dw", "hybrid"])
def test_sus_continuous_optimum_has_a_closed_form(method, lotteries):
    # Low pay is on its floor, and the agent is indifferent to the next lower effort.
    floor, lower, taken = 1e-8, 0.01 + 4 * 0.98 / 9, 0.01 + 5 * 0.98 / 9
    chance = taken**0.7
    spread = (math.sqrt(1 - lower) - math.sqrt(1 - taken)) / (chance - lower**0.7)
    high = (math.sqrt(floor) + spread) ** 2
    result = solved("su-judd", {"c.continuous": True, "formulation.lotteries": lotteries}, method)
    assert (result.status, result.method) == ("optimal", method)
    assert result.objective == approx(chance * (3 - high) + (1 - chance) * (1 - floor), abs=1e-9)
    assert [row["at"]["c"] for row in result.contract] == approx([floor, high], abs=1e-7)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_textbook_exercise(method):
    result = solved("textbook", method=method)
    assert result.objective == approx(11 / 3, abs=1e-8)
    assert [row["at"]["w"] for row in result.contract] == approx([1, 4], abs=1e-7)
    assert optimum("textbook", {"formulation.information": "full"}, method) == approx(35 / 9)


def test_the_raw_lagrangian_average_matches_the_paper():
    result = solved("prescott-lagrangian")
    (lazy,) = (r["probability"] for r in result.recommendations if r["at"]["a"] == 0.05)
    assert (result.status, result.iterations) == ("approximate", 4000)
    assert lazy == approx(0.0945, abs=0.005)


@pytest.mark.parametrize(
    ("setting", "lotteries", "deterministic"),
    [
        ("sigma_low=0.4", 2.16, 2.16),
        ("sigma_low=0.1", 3.26, 27.99),
        ("sigma_low=0.3", 7.54, 7.84),
        ("kappa_low=0.4", 3.93, 25.83),
    ],
)
def test_the_welfare_losses_of_table_two(setting, lotteries, deterministic):
    run = cli("compare", example("taxation"), "--regimes", "--set", setting, "--format", "json")
    losses = [100 * row["loss_per_head"] for row in run.json()["regimes"]]
    assert losses == approx([0, lotteries, deterministic], abs=0.005)


def test_the_monopolist_distorts_only_the_low_type():
    result = solved("monopoly")
    bundles = {row["type"]: (row["at"]["quality"], row["at"]["price"]) for row in result.contract}
    assert len(result.contract) == 2
    assert bundles == {"low": (1, 2), "high": (3, 8)}
    assert [(row["type"], row["claims"]) for row in result.multipliers["incentives"]] == [
        ("high", "low")
    ]
