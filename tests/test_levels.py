"""A constant in a utility, or its unit, changes no contract and excuses no violation."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import mhsolve
from mhsolve.certificate.verdict import Violation, verdict
from mhsolve.formula.expression import apply, variable
from mhsolve.formula.levels import split
from tests.stress import levels
from tests.support import solved

PLANNER = {"objective": "agent", "wealth": 0}


def economy(agent, formulation, pay=(0, 4), outputs=(1, 3), actions=(0, 1), principal="q - c"):
    return {
        "grids": {
            "compensation": {"c": dict(zip(("min", "max", "points"), pay))},
            "output": {"q": list(outputs)},
            "action": {"a": list(actions)},
        },
        "utility": {"agent": agent, "principal": principal},
        "technology": {"probabilities": ["0.8 - 0.6 * a", "0.2 + 0.6 * a"]},
        "formulation": formulation,
    }


def pay(result):
    return [row["at"]["c"] for row in result.contract]


RICH = economy("log(1e8 + c) - 0.3 * a / 1e8", {"reservation_utility": "log(1e8) + 0.8 / 1e8"})


def test_a_rich_agent_is_still_paid_for_his_effort():
    """He is all but neutral to risk, so the principal gets 2.6 − 0.8 − 0.3."""
    result = solved(RICH)
    assert result.status == "optimal" and result.objective == pytest.approx(1.5, abs=1e-6)


def test_verify_sees_that_a_rich_agent_would_shirk_on_flat_pay():
    rows = [{"at": {"a": 1, "q": q, "c": 1.1}, "probability": p} for q, p in ((1, 0.2), (3, 0.8))]
    audit = mhsolve.verify(mhsolve.load(RICH), rows)
    assert not audit.valid and "deviating to a = 0" in audit.faults[0]


def test_a_wealthy_agent_with_many_actions():
    form = {"reservation_utility": "log(1e5) + 0.1 / 1e5"}
    actions = np.linspace(0, 1, 21).tolist()
    result = solved(economy("log(1e5 + c) - 0.6 * a^2 / 1e5", form, (0, 4), (1, 2), actions))
    assert result.objective == pytest.approx(1.2021872, abs=1e-6)


@pytest.mark.parametrize("g", [1, 0.9999999999999999, 1.000000001])
def test_risk_aversion_within_rounding_of_one(g):
    """With log utility, high pay is √e times low pay, and their mean is 2.6."""
    result = solved(economy(f"crra(c, {g}) - 0.3 * a", PLANNER, (0.1, 4)))
    low = 2.6 / (0.2 + 0.8 * math.exp(0.5))
    assert result.status == "optimal" and pay(result) == pytest.approx([low, low * math.exp(0.5)])


@pytest.mark.parametrize("method", ["lp", "dw"])
def test_a_constant_in_every_job_of_a_club(method):
    """The value without it is that of a plain LP."""
    successes = [0, 0, 0, 0, 0.2, 0.4, 0, 0.5, 0.8]
    idle = {"jobs": {"idle": "2 * sqrt(c) + 1e9"}, "only": "a == 0 and k == 0"}
    firm = {"jobs": {"worker": "2 * sqrt(c) - a / 4 + 1e9"}, "only": "a > 0 and k > 0"}
    document = {
        "model": "clubs",
        "grids": {
            "compensation": {"c": {"min": 0, "max": 1.2, "points": 13}},
            "output": {"q": [0, 1]},
            "action": {"a": [0, 1, 2]},
            "input": {"k": [0, 1, 2]},
        },
        "technology": {"table": [[1 - p, p] for p in successes]},
        "endowments": {"k": 0.6},
        "types": {"one": {"mass": 0.5, "weight": 0.16}, "two": {"mass": 0.5, "weight": 0.84}},
        "clubs": {"idle": idle, "firm": firm},
    }
    result = solved(document, method=method)
    assert result.status == "optimal" and result.max_violation < 1e-9
    assert result.objective - 5e8 == pytest.approx(0.5720296, abs=1e-6)
    assert mhsolve.verify(mhsolve.load(document), result, exact=True).optimal


def test_a_level_in_the_principals_utility_or_in_a_constraint():
    plain = economy("sqrt(c) - 0.3 * a", {"reservation_utility": 0.8}, (0, 4, 41))
    expected = solved(plain, {"constraints.on_average.budget": "c <= 1"})
    shifted = {"utility.principal": "q - c + 1e12"}
    found = solved(plain, shifted | {"constraints.on_average.budget": "c + 1e11 <= 1e11 + 1"})
    assert found.status == "optimal" and found.expected == pytest.approx(expected.expected)


@pytest.mark.parametrize("bottom", [0, 1000])
def test_cara_that_underflows_is_refused_and_the_remedy_works(bottom):
    with pytest.raises(mhsolve.ProblemError, match=r"underflows.*cara\(c - 1000, r\)"):
        solved(economy("cara(c - 0.3 * a, 2)", PLANNER, (bottom, 1004), (1001, 1003)))
    found = solved(economy("cara(c - 1000 - 0.3 * a, 2)", PLANNER, (1000, 1004), (1001, 1003)))
    plain = solved(economy("cara(c - 0.3 * a, 2)", PLANNER))
    assert found.status == "optimal" and found.objective == pytest.approx(plain.objective)


def test_a_utility_that_is_honestly_zero_has_not_underflowed():
    agent = "log(1 + c) + exp(-((c - 3) / 0.02)^2) - 0.25 * a"
    assert pay(solved(economy(agent, {"reservation_utility": 0}, (0, 2, 21))))[0] == 0


def test_a_reservation_utility_that_is_all_level_is_not_called_optimal():
    result = solved(economy("log(1e12 + c) - 3e-13 * a", {"reservation_utility": "log(1e12 + 1)"}))
    assert result.status == "approximate" and "log1p(c / W)" in result.message
    form = {"reservation_utility": "log1p(1 / 1e12)"}
    remedied = solved(economy("log1p(c / 1e12) - 3e-13 * a", form))
    assert remedied.status == "optimal" and remedied.objective == pytest.approx(1.3)


def test_a_variable_that_drops_out_is_no_part_of_the_level():
    c = variable("c")
    level, rest, _ = split(apply("exp", (1e9 + c) * 0 * c + 1) + c, {"c": np.array([1.0, 2.0])})
    assert not level.names and level({}) + rest({"c": 2.0}) == pytest.approx(math.e + 2)


@pytest.mark.parametrize("kind", levels.KINDS)
@pytest.mark.parametrize("seed", [3, 5])
def test_a_disguised_utility_changes_no_contract(kind, seed):
    assert levels.run(kind, seed) == ({"auto": "optimal"}, [])


@pytest.mark.parametrize(
    ("missed", "proved", "cause"),
    [(1e-12, True, "misses a constraint by 1e-12"), (0, True, "rounding"), (0, False, "samples")],
)
def test_a_beaten_bound_is_blamed_on_what_could_have_beaten_it(missed, proved, cause):
    worst = [Violation(missed, missed, "row")]
    audit = SimpleNamespace(objective=2.0, scale=1.0, violations=worst, max_violation=missed)
    found = verdict(audit, 1.0, proved, 1e-9)
    assert found.status == "approximate" and found.contradicted and cause in found.remark
