"""The searches of problems that are not convex: the terms of a formula, and sure pay."""

import itertools
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import mhsolve
from mhsolve import solving, watch
from mhsolve.watch import Watch
from tests.stress import searches
from tests.support import COMMAND, example, solved

SHARES = {
    "grids": {
        "compensation": {"c": {"min": 0, "max": 20}},
        "output": {"q": {"min": 0, "max": 10, "points": 11}},
        "action": {"a": [0.3, 0.5, 0.7]},
    },
    "contract": {
        "pay": {"c": "salary + share * q"},
        "terms": {"salary": {"min": 0, "max": 10}, "share": {"min": 0, "max": 1}},
    },
    "utility": {"agent": "sqrt(1 + c) - a^2", "principal": "q - c"},
    "technology": {"density": "binomial_pmf(q, 10, a)"},
    "formulation": {"reservation_utility": 1.5, "lotteries": "none"},
}
JUMP = {
    "grids": {
        "compensation": {"c": {"min": 0, "max": 5}},
        "output": {"q": [1, 5.9]},
        "action": {"a": [0, 0.5, 1]},
    },
    "utility": {"agent": "sqrt(c) + 0.3 * (c >= 1.3) - 0.3 * a^2", "principal": "q - c"},
    "technology": {"probabilities": ["0.8 - 0.6 * a", "0.2 + 0.6 * a"]},
    "formulation": {"reservation_utility": 1.46, "lotteries": "none"},
}
TWO_GOODS = {
    "grids": {
        "compensation": {"c": {"min": 0, "max": 4}, "g": {"min": 0, "max": 2}},
        "output": {"q": [1, 8]},
        "action": {"a": [0, 0.5, 1]},
    },
    "utility": {
        "agent": "sqrt(c) + 0.3 * (c >= 1.3) + 0.1 * q * sqrt(g) - 0.3 * a^2",
        "principal": "q - c - g",
    },
    "technology": JUMP["technology"],
    "formulation": {"reservation_utility": 1.7, "lotteries": "none"},
}


def with_work(source, overrides=None):
    problem, seen = (
        mhsolve.load(example(source) if isinstance(source, str) else source, overrides),
        Watch(),
    )
    return solving.solve_watched(problem, None, seen).result, seen.work


def pay(result, name="c"):
    return [row["at"][name] for row in result.contract]


@pytest.mark.parametrize(
    ("name", "steps", "points"),
    [("", 90, 1200), ("-strong", 140, 2800), ("-tranches", 140, 1600), ("-weak", 80, 700)],
)
def test_an_example_reaches_its_header_within_a_budget(name, steps, points):
    text = Path(example(f"executive{name}")).read_text(encoding="utf-8")
    result, work = with_work(f"executive{name}")
    assert result.objective >= float(re.search(r"Best found: ([\d.]+\d)", text)[1]) - 5e-6
    assert 0 < work["term step"] <= steps and work["term point"] <= points
    assert not work["sqp point"]


@pytest.mark.parametrize("width", [1, 1e6])
def test_loose_bounds_on_the_terms_lose_nothing(width):
    bonus = {
        "grids.compensation.c.max": 30 * width,
        "grids.action.a": [0.1, 0.3, 0.5, 0.7, 0.9],
        "utility.agent": "sqrt(1 + c) - 1.16 * a^2",
        "technology.density": "normal_pdf(q, 2 + 6 * a, 1 + 2 * a)",
        "formulation.reservation_utility": 1.537,
    }
    terms = {name: {"min": 0, "max": 10 * width} for name in "bK"}
    result = solved(SHARES | {"contract": {"pay": {"c": "b * (q >= K)"}, "terms": terms}}, bonus)
    assert result.objective == approx(2.4661008, abs=1e-6)  # by exhaustive search


def test_the_answer_is_the_same_on_any_number_of_threads():
    command = [*COMMAND, "run", example("executive-weak"), "--format", "json"]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "4")
    other = json.loads(subprocess.check_output(command, env=os.environ | threads))
    for seed in (0, 1):
        result = solved("executive-weak", {"solver.hybrid.seed": seed})
        assert result.objective == approx(other["objective"], abs=1e-9)
        assert result.terms == approx(other["terms"], abs=1e-6)
        assert result.multipliers["participation"] == approx(0.363987, abs=1e-5)  # by differences


@pytest.mark.parametrize(
    ("document", "level", "more"),
    [
        (SHARES, 1.5, {}),
        (SHARES, 1.7, {}),
        (SHARES, 1.7, {"formulation.lotteries": "all"}),
        (SHARES, 1.3, {"formulation.binding": True}),
        (JUMP, 1.46, {}),
        (JUMP, 1.3, {"formulation.lotteries": "action"}),
    ],
)
def test_participation_is_priced_for_the_contract_shown(document, level, more):
    below, result, above = (
        solved(document, more | {"formulation.reservation_utility": level + step})
        for step in (-1e-5, 0, 1e-5)
    )
    slope = (below.objective - above.objective) / 2e-5
    assert result.multipliers["participation"] == approx(slope, abs=1e-4)


RULES = {
    "always": "c <= 3 + 0.1 * q + {}",
    "on_average": "c * (q > 5) <= 1.9 + {}",
    "given_output": "sqrt(c) + {} >= 1.4",
    "increasing": "0.15 * q - c + {} * q",
}


def holds(kind, result):
    """The slack of that constraint."""
    c, q = np.array(pay(result)), np.array(pay(result, "q"))
    chance = np.array([row["probability"] for row in result.contract])
    return {
        "always": (3 + 0.1 * q - c).min(),
        "on_average": 1.9 - chance @ (c * (q > 5)),
        "given_output": np.sqrt(c).min() - 1.4,
        "increasing": np.diff(0.15 * q - c).min(),
    }[kind]


@pytest.mark.parametrize("kind", RULES)
@pytest.mark.parametrize(("document", "level"), [(SHARES, 1.7), (JUMP, 1.9)], ids=["terms", "sure"])
def test_a_constraint_holds_and_is_priced(document, level, kind):
    free = {"formulation.reservation_utility": level}
    result, eased = (
        solved(document, free | {f"constraints.{kind}.rule": RULES[kind].format(step)})
        for step in (0, 1e-6)
    )
    assert holds(kind, solved(document, free)) < -1e-3 and holds(kind, result) > -1e-8
    if kind != "always":
        price, q = result.multipliers["constraints"]["rule"], pay(result, "q")
        if kind != "on_average":
            price = sum(row["multiplier"] for row in price)
        per_step = q[1] - q[0] if kind == "increasing" else 1
        slope = (eased.objective - result.objective) / 1e-6
        assert price * per_step == approx(slope, abs=1e-3)


def test_hidden_output_leaves_a_formula_only_its_salary():
    result = solved(SHARES, {"formulation.hidden": ["action", "output"]})
    assert result.terms == approx({"salary": (1.5 + 0.3**2) ** 2 - 1, "share": 0}, abs=1e-8)


@pytest.mark.parametrize("document", [SHARES, JUMP], ids=["terms", "sure"])
@pytest.mark.parametrize(("factor", "level"), [(1e-6, 0), (1e3, 1e7)])
def test_a_level_or_a_scale_changes_nothing(document, factor, level):
    changed = {
        f"utility.{who}": f"{factor} * ({f} + {level})" for who, f in document["utility"].items()
    }
    changed["formulation.reservation_utility"] = factor * (1.46 + level)
    plain, other = (
        solved(document, {"formulation.reservation_utility": 1.46}),
        solved(document, changed),
    )
    assert other.status == plain.status == "feasible"
    assert pay(other) == approx(pay(plain), abs=1e-6)


@pytest.mark.parametrize("top", [5, 5e5])
def test_sure_pay_stops_just_short_of_a_jump_in_utility(top):
    result, work = with_work(JUMP, {"c.max": top})
    # Low output is paid all but enough for the jump, and high output what participation needs.
    assert pay(result) == approx([1.3, ((1.52 - 0.2 * 1.3**0.5) / 0.8) ** 2], abs=1e-8)
    assert pay(result)[0] < 1.3 and any("beside a jump" in note for note in result.notes)
    assert 0 < work["lottery split"] < 60 and work["sqp point"] < 150


@pytest.mark.parametrize("rule", ["always", "hidden"])
def test_two_goods_against_every_contract_on_a_grid(rule):
    more = {
        "always": {"constraints.always.cap": "c + g <= 1.6 + 0.1 * q"},
        "hidden": {"formulation.hidden": ["action", "output"]},
    }[rule]
    result, a, q = solved(TWO_GOODS, more), np.array([0, 0.5, 1])[:, None], np.array([1, 8])
    p = np.hstack([0.8 - 0.6 * a, 0.2 + 0.6 * a])

    def best(c, g, room):
        def utility(c, g):
            return np.sqrt(c) + 0.3 * (c >= 1.3) + 0.1 * q * np.sqrt(g)

        lies = utility(c[:, ::-1], g[:, ::-1]) - utility(c, g)
        fine = ((lies if rule == "hidden" else c + g - 1.6 - 0.1 * q) <= room).all(1)
        got = p @ utility(c, g).T - 0.3 * a**2
        return (p @ (q - c - g).T)[fine & (got >= np.maximum(got.max(0), 1.7) - room)].max()

    grid = np.array(list(itertools.product(*[np.arange(26) / 10] * 2, *[np.arange(11) / 20] * 2)))
    assert result.objective >= best(grid[:, :2], grid[:, 2:], 0)
    own = best(np.array([pay(result)]), np.array([pay(result, "g")]), 1e-8)
    assert result.objective == approx(own)


def test_many_outputs_are_left_to_newton():
    jump = {
        "utility.agent": "sqrt(c) + 0.3 * (c >= 6) - mu * a^2",
        "formulation.reservation_utility": 1,
    }
    result, work = with_work("executive-loss-averse", jump | {"q.points": 81, "a.points": 26})
    assert result.status == "optimal" and not work["sqp point"]


@pytest.mark.parametrize(
    ("name", "more"),
    [("executive-tranches", {"solver.hybrid.starts": 300}), ("executive-loss-averse", {})],
)
def test_a_search_does_no_more_work_once_time_is_up(name, more, monkeypatch):
    seen = Watch(1)
    counted = ("term step", "lottery split")
    now = lambda: seen.started + 2 * (sum(seen.work[key] for key in counted) >= 5)  # noqa: E731
    monkeypatch.setattr(watch, "perf_counter", now)
    result = solving.solve_watched(mhsolve.load(example(name), more), None, seen).result
    assert result.status == "stopped" and sum(seen.work[key] for key in counted) == 5


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("terms", 2), ("sure pay", 1), ("sure pay", 22), ("sure pay, constraints", 15)],
)
def test_against_an_exhaustive_search(kind, seed):
    statuses, faults = searches.run(kind, seed)
    assert statuses["auto"] in ("optimal", "feasible") and not faults


def test_an_action_that_no_start_implements_still_has_its_thresholds_moved():
    assert searches.run("terms, constraints", 18) == ({"auto": "feasible"}, [])
