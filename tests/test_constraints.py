"""The user's own constraints, in moral hazard and in clubs."""

import numpy as np
import pytest
from scipy.optimize import brentq

import mhsolve
from tests.stress import constraints as stress
from tests.support import cli, example, optimum, solved

COARSE = {"c.points": 41, "c.max": 400, "c.continuous": False, "q.points": 39, "a.points": 19}
MONOTONE = {"constraints.increasing.pay": "c"}
BUDGET = {"constraints.on_average.budget": "c <= 0.3"}
MAY_QUIT = {"constraints.given_output.stay": "crra(c, gamma) >= 0.8"}
CAP = {"constraints.always.cap": "c <= q / 6"}


@pytest.mark.parametrize("method", ["lp", "dw", "lagrangian"])
@pytest.mark.parametrize(
    ("settings", "value"),
    [
        (BUDGET, 1.8673711040),
        (MAY_QUIT, 1.4035782312),
        (CAP, 1.8652586229),
        ({"formulation.reservation_utility": "none"}, 1.8772872936),
        ({"gamma": 1, "c.min": 0}, 1.4138473723),
    ],
)
def test_values_from_a_plain_lp(settings, value, method):
    assert optimum("karaivanov", settings, method) == pytest.approx(value, abs=1e-9)


def test_monotone_pay_under_heavy_tails():
    on_grid = COARSE | MONOTONE | {"formulation.lotteries": "all"}
    assert optimum("heavy-tails", on_grid, "dw") == pytest.approx(48.8690859697, rel=1e-9)
    result = solved("heavy-tails", MONOTONE)  # the value is from a conic program for each action
    assert (result.status, result.objective) == ("optimal", pytest.approx(48.7563553, rel=1e-7))
    assert np.diff([row["at"]["c"] for row in result.contract]).min() > -1e-7


def test_monotone_repayment_turns_the_loan_into_debt():
    def repayments(result):
        return np.array([row["at"]["r"] for row in result.contract])

    debt, free = solved("loan"), solved("loan", {"constraints.increasing": None})

    # Under debt with a face value below 1, he repays it unless revenue is 0.
    def marginal_gain(e):
        face = 0.7 / (1 - (1 - e) ** 4)
        return 4 - 6 * e - face * 4 * (1 - e) ** 3

    e = brentq(marginal_gain, 0.5, 0.9, xtol=1e-14)
    assert debt.objective == pytest.approx(4 * e - 3 * e**2 - 0.7, abs=1e-8)
    assert free.objective == pytest.approx(4 / 3 - 0.7, abs=1e-8)  # the first best
    assert repayments(debt) == pytest.approx(np.minimum(np.arange(5), repayments(debt).max()))
    assert np.diff(repayments(free)).min() < -0.1


@pytest.mark.parametrize("kind", stress.KINDS)
def test_a_slice_of_the_campaign(kind):
    for seed in range(10):
        statuses, wrong = stress.run(kind, seed, ["lp", "dw"])
        assert statuses and not wrong, seed


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("kind", "formula", "level"),
    [("on_average", "c <= {}", 0.29), ("given_output", "2 * sqrt(c) + {} >= 1", 0.21)],
)
def test_prices_match_finite_differences(kind, formula, level, continuous):
    def at(x):
        settings = {f"constraints.{kind}.rule": formula.format(x), "c.continuous": continuous}
        return solved("karaivanov", settings)

    price = at(level).multipliers["constraints"]["rule"]
    price = price if kind == "on_average" else sum(row["multiplier"] for row in price)
    assert price > 0.01
    assert price == pytest.approx(
        (at(level + 1e-5).objective - at(level - 1e-5).objective) / 2e-5, rel=1e-3
    )


def test_the_price_of_monotone_pay_is_in_units_of_pay():
    """The rows are held in utility. Letting pay fall by ε at every step gains their prices × ε."""
    small = {"q.points": 21, "a.points": 10, "formulation.implement.a": 100}
    rows = solved("heavy-tails", small | MONOTONE).multipliers["constraints"]["pay"]
    values = [
        solved("heavy-tails", small | {"constraints.increasing.pay": f"c + {x} * q / 19"}).objective
        for x in (0, 1e-3)
    ]
    assert sum(row["multiplier"] for row in rows) == pytest.approx(
        np.diff(values)[0] / 1e-3, rel=0.02
    )


def test_a_test_becomes_an_exact_limit_of_continuous_pay():
    settings = {"c.continuous": True, "constraints.always.cap": "c^2 <= q / 40"}
    result = solved("karaivanov", settings | {"formulation.reservation_utility": 2.5})
    assert result.status == "optimal" and result.bound_kind == "proved"
    assert max(row["at"]["c"] for row in result.contract) == pytest.approx(
        (3 / 40) ** 0.5, abs=1e-14
    )


def test_rounding_does_not_decide_a_test():
    grid = {"c": [0.1, 0.2, 0.3], "formulation.implement.z": 1e-8}
    result = solved("karaivanov", grid | {"constraints.always.floor": "c >= 3 * 0.1"})
    assert {row["at"]["c"] for row in result.contract} == {0.3}


def test_always_holds_after_an_output_that_never_comes():
    free = solved("moving-support")
    bound = solved(
        "moving-support", {"constraints.always.floor": f"{free.roles['choice'][0]} >= 1"}
    )
    (pay,) = free.roles["choice"]
    assert min(row["at"][pay] for row in free.contract if not row["probability"]) < 1
    assert min(row["at"][pay] for row in bound.contract) >= 1


def test_minus_infinity_is_left_out_only_if_it_could_not_be_a_threat():
    for continuous in (False, True):
        result = solved("karaivanov", {"gamma": 1, "c.min": 0, "c.continuous": continuous})
        assert result.status == "optimal" and "left out" in " ".join(result.notes)
    with pytest.raises(mhsolve.ProblemError, match="infinite at c = 0"):
        solved("karaivanov", {"gamma": 1, "c.min": 0, "z.min": 0})


def test_utility_that_is_undefined_after_a_deviation():
    settings = {
        "utility.agent": "log(c - z^2 / 2)",
        "constraints.always.fed": "c >= z^2 / 2 + 0.01",
    }
    settings |= {"formulation.reservation_utility": -1.5, "c.continuous": True}
    with pytest.raises(mhsolve.ProblemError, match="forbid random pay"):
        solved("karaivanov", settings)
    result = solved("karaivanov", settings | {"formulation.lotteries": "none"})
    assert result.status in ("optimal", "feasible")
    z, (low, high) = result.expected["z"], (row["at"]["c"] for row in result.contract)
    with np.errstate(invalid="ignore"):
        grid = np.array(result.actions["z"])
        utility = (1 - grid**0.7) * np.log(low - grid**2 / 2) + grid**0.7 * np.log(
            high - grid**2 / 2
        )
    assert np.nanmax(utility) <= utility[abs(grid - z).argmin()] + 1e-9


def test_an_infeasible_problem_names_the_constraints_that_conflict():
    lines = ["always.floor=c>=1", "on_average.budget=c<=0.5", "increasing.idle=c"]
    run = cli("run", example("karaivanov"), *(f"--set=constraints.{line}" for line in lines))
    assert run.code == 3 and "floor" in run.err and "budget" in run.err and "idle" not in run.err
    promised = solved("karaivanov", BUDGET | {"formulation.reservation_utility": 4})
    assert "budget together with reservation_utility = 4" in promised.message
    blameless = solved("karaivanov", MONOTONE | {"formulation.reservation_utility": 9})
    assert blameless.status == "infeasible" and "increasing" not in blameless.message


@pytest.mark.parametrize("settings", [BUDGET, MAY_QUIT, CAP, {"constraints.increasing.cut": "-c"}])
def test_verify_names_a_broken_constraint(settings):
    (name,) = (key.rpartition(".")[2] for key in settings)
    contract = {"contract": solved("karaivanov").to_dict()["contract"]}
    found = mhsolve.verify(mhsolve.load(example("karaivanov"), settings), contract).to_dict()
    assert not found["valid"] and name in " ".join(found["faults"])


def test_in_clubs_a_floor_on_pay_is_a_shorter_grid():
    grid = mhsolve.load(example("clubs")).choice.grids[0].points
    floor = {"constraints.always.floor": f"c >= {float(grid[1])!r}"}
    for method in ("lp", "dw"):
        assert optimum("clubs", floor, method) == pytest.approx(
            optimum("clubs", {"c": grid[1:].tolist()})
        )


def test_clubs_stay_in_equilibrium_under_a_budget():
    def at(x):
        return solved("clubs", {"constraints.on_average.budget": f"c <= {x}"})

    result = at(0.15)
    assert result.status == "optimal" and result.decentralisation["holds"]
    assert result.expected["c"] == pytest.approx(0.15)
    slope = (at(0.15001).objective - result.objective) / 1e-5  # the population has mass 1
    assert result.multipliers["constraints"]["budget"] == pytest.approx(slope, rel=1e-4)
