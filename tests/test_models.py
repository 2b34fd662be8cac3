"""The economics of clubs, restricted contracts and repeated contracts, and why some have none."""

import itertools

import numpy as np
import pytest
from pytest import approx

import mhsolve
from tests import random_problems, reference
from tests.support import example, optimum, solved


@pytest.mark.parametrize(
    ("name", "overrides", "reason"),
    [
        ("karaivanov", {"formulation.reservation_utility": 9}, "from 2.00019999 to 5.464101605"),
        ("textbook", {"formulation.implement.e": 2}, "No contract can implement e = 2"),
        ("monopoly", {"formulation.reservation_utility": 9}, "reservation_utility of low"),
        ("clubs", {"c.min": 1}, "consumption within output"),
        ("repeated", {"formulation.initial_promise": 99}, "25"),
    ],
)
def test_infeasibility_is_explained(name, overrides, reason):
    result = solved(name, overrides)
    assert (result.status, result.objective, result.contract) == ("infeasible", None, [])
    assert reason in result.message


@pytest.mark.parametrize(("weight", "capital"), [(0.16, 0.6), (0.05, 0.3), (0.45, 1.1)])
def test_prices_decentralise_the_clubs(weight, capital):
    result = solved("clubs", {"weight": weight, "capital": capital})
    assert result.numeraire == "k" and result.decentralisation["holds"]
    for club in result.clubs:
        assert sum(club["job_prices"].values()) == approx(club["value"], abs=1e-8)
    assert sum(own["expenditure"] for own in result.types.values()) == approx(capital)
    more = optimum("clubs", {"weight": weight, "capital": capital + 1e-6})
    rent = result.multipliers["endowments"]["k"]
    assert rent == approx((more - result.objective) / 1e-6, rel=1e-4)


def test_free_capital_is_not_the_numeraire():
    result = solved("clubs", {"capital": 5})
    assert result.numeraire == "consumption" and "k is free" in " ".join(result.notes)


def test_the_size_of_a_club_program_adds_up_over_jobs():
    jobs = {f"job{i}": "2 * sqrt(c) - a / 20" for i in range(6)}
    result = solved("clubs", {"clubs.supervised.jobs": jobs})
    assert result.status == "optimal" and result.size["variables"] < 61**3


LINEAR = {
    "grids": {
        "compensation": {"c": {"min": 0, "max": 30}},
        "output": {"q": [0, 4, 10]},
        "action": {"a": [0.2, 0.5, 0.8]},
    },
    "contract": {
        "pay": {"c": "salary + share * q"},
        "terms": {"salary": {"min": 0, "max": 5}, "share": {"min": 0, "max": 1}},
    },
    "utility": {"agent": "sqrt(c) - 0.5 * a^2", "principal": "q - c"},
    "technology": {"probabilities": ["(1 - a)^2", "2 * a * (1 - a)", "a^2"]},
    "formulation": {"reservation_utility": 1.2, "lotteries": "none"},
}


def test_two_terms_match_exhaustive_search():
    salary, share = np.meshgrid(np.linspace(0, 5, 1001), np.linspace(0, 1, 1001))
    q, a = np.array([0, 4, 10]), np.array([0.2, 0.5, 0.8])
    p = np.column_stack([(1 - a) ** 2, 2 * a * (1 - a), a**2])
    pay = salary.reshape(-1, 1) + share.reshape(-1, 1) * q
    utility, profit = np.sqrt(pay) @ p.T - 0.5 * a**2, (q - pay) @ p.T
    best = profit[(utility == utility.max(1, keepdims=True)) & (utility >= 1.2)].max()
    result = solved(LINEAR)
    assert best - 1e-9 <= result.objective <= best + 5e-3  # a step in salary
    assert result.bound == approx(optimum(LINEAR, {"contract": None}))
    assert result.loss == approx(result.bound - result.objective)


def test_adding_a_term_never_lowers_the_value():
    small = {"a.points": 11, "q.points": 17}
    none = {"min": 0, "max": 0}
    values = [
        solved("executive", small | {f"contract.terms.{name}": none for name in fixed}).objective
        for fixed in (["shares", "options"], ["options"], [])
    ]
    values.append(solved("executive-tranches", small).objective)
    assert all(fewer <= more + 1e-7 for fewer, more in itertools.pairwise(values))
    assert values[0] < values[-1] - 1


def test_a_threshold_is_searched_though_it_has_no_slope():
    def value(low, high):
        terms = {"bonus": {"min": 0, "max": 9}, "bar": {"min": low, "max": high}}
        rule = {"pay": {"c": "0.5 + where(q > bar, bonus, 0)"}, "terms": terms}
        return solved(LINEAR, {"contract": rule}).objective

    assert value(0, 9) == approx(max(value(2, 2), value(6, 6)))
    assert value(2, 2) != approx(value(6, 6))


def test_terms_that_cannot_satisfy_the_agent_are_proved_infeasible():
    result = solved(LINEAR, {"formulation.reservation_utility": 4.5})
    assert result.status == "infeasible" and result.message.startswith("Proved infeasible")


def test_a_fruitless_search_does_not_claim_infeasibility(monkeypatch):
    monkeypatch.setattr("mhsolve.solvers.pay_rules.search._Search.run", lambda *_: None)
    result = solved(LINEAR)
    assert result.status == "stopped" and result.message.startswith("None found")


def test_a_term_on_its_upper_bound_gets_a_warning():
    result = solved(LINEAR, {"contract.terms.salary.max": 0.5})
    assert result.terms["salary"] == 0.5 and "salary ends on its upper bound" in result.warnings[0]


@pytest.mark.parametrize("method", ["lp", "dw", "lagrangian"])
def test_only_the_hybrid_chooses_terms(method):
    with pytest.raises(mhsolve.ProblemError, match="Use hybrid"):
        solved(LINEAR, method=method)


@pytest.mark.parametrize("method", ["lp", "dw"])
def test_repeated_contracts_match_plain_value_iteration(method):
    compared = 0
    for seed in range(20, 32):
        document = random_problems.repeated(seed)[1]
        expected = reference.repeated(document)
        assert solved(document, method=method).objective == approx(expected, abs=1e-7), seed
        compared += expected is not None
    assert compared > 6


def static_twin(promise):
    document = mhsolve.load(example("repeated")).to_dict()
    del document["model"], document["grids"]["promise"]
    return document | {"formulation": {"reservation_utility": promise, "binding": True}}


def test_one_period_is_the_static_model():
    once = {"formulation.periods": 1, "formulation.initial_promise": 3}
    assert optimum("repeated", once) == approx(optimum(static_twin(3)), abs=1e-9)


def test_repetition_lies_between_the_static_contract_and_the_first_best():
    grid = {"w.points": 31}
    first_best = optimum("repeated", grid | {"formulation.information": "full"})
    assert first_best > optimum("repeated", grid) > optimum(static_twin(3)) / (1 - 0.8)


def test_the_distributions_deliver_the_promise_and_the_value():
    result = solved("repeated", {"w.points": 16, "formulation.history": 150})

    def lifetime(group, name, utility):
        values = np.array([at[name] for at in result.distributions[group]["values"]])
        chances = np.array(result.distributions[group]["probabilities"])
        assert chances.sum(1) == approx(1)
        return 0.8 ** np.arange(150) @ chances @ utility(values)

    pay = lifetime("pay", "c", lambda c: 2 * np.sqrt(c))
    assert pay + lifetime("action", "a", lambda a: 2 * np.sqrt(1 - a)) == approx(15)
    output = lifetime(
        "action", "a", lambda a: np.interp(a, [0, 0.2, 0.4, 0.6], [1.1, 1.4, 1.6, 1.75])
    )
    assert output - lifetime("pay", "c", lambda c: c) == approx(result.objective)
    even = {"w.points": 16, "formulation.initial_promise": result.break_even_promise}
    assert optimum("repeated", even) == approx(0, abs=1e-7)


def test_promises_that_cannot_be_kept_are_dropped():
    result = solved("repeated", {"w": {"min": 0, "max": 30, "points": 31}})
    promises = [state["promise"] for state in result.policy]
    assert (promises[0], promises[-1]) == (10, 25) and "dropped" in result.notes[0]


def test_a_hidden_club_may_have_a_single_action():
    hidden = {"clubs.idle.information": "hidden"}
    assert optimum("clubs", hidden, "lagrangian") == approx(0.5798562153)


def test_a_monopolist_with_many_types_posts_one_price_for_each():
    theta = 1 + 3 * np.arange(50) / 50
    menu = {"quality": {"min": 0, "max": 5}, "price": {"min": 0, "max": 20}}
    types = {f"t{i}": {"mass": 0.02, "parameters": {"theta": x}} for i, x in enumerate(theta)}
    result = solved("monopoly", menu | {"types": types})
    virtual = np.maximum(theta - 0.06 * np.arange(50)[::-1], 0)  # Mussa and Rosen
    assert result.status == "optimal" and not result.warnings
    assert result.objective == approx((virtual**2 / 2).mean(), abs=1e-9)
    assert [row["at"]["quality"] for row in result.contract] == approx(virtual, abs=1e-4)


def test_exponential_utility_over_a_wide_range_gives_the_linear_contract_of_theory():
    document = {
        "grids": {
            "compensation": {"w": {"min": -20, "max": 20}},
            "output": {"x": {"min": -7, "max": 8, "points": 31}},
            "action": {"a": [0, 0.3, 0.6]},
        },
        "contract": {
            "pay": {"w": "salary + share * x"},
            "terms": {"salary": {"min": -5, "max": 5}, "share": {"min": 0, "max": 1}},
        },
        "utility": {"agent": "-exp(-3 * (w - a^2 / 2))", "principal": "x - w"},
        "technology": {"density": "normal_pdf(x, a, 1)"},
        "formulation": {"reservation_utility": -1},
    }
    result = solved(document)
    # The least share that makes 0.3 worth its cost, less that cost and the risk premium.
    assert result.objective == approx(0.3 - 0.3**2 / 2 - 3 * 0.15**2 / 2, abs=1e-7)
    assert result.bound < 0.6 - 0.6**2 / 2 and not result.notes


@pytest.mark.parametrize("beta", [0.8, 0.99])
def test_continuous_pay_in_a_repeated_contract_is_the_limit_of_fine_grids(beta):
    small = {"w.points": 16, "beta": beta}
    result = solved("repeated", small | {"c.continuous": True})
    assert result.status == "optimal"
    assert 0 <= result.objective - optimum("repeated", small | {"c.points": 20_001}) < 1e-5
    paid = {(row["at"]["a"], row["at"]["q"], row["at"]["c"]) for row in result.contract}
    assert len(paid) == len({event[:2] for event in paid})
