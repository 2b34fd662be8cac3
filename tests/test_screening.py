"""Screening: closed forms, plain references, and what must not depend on how it is written."""

import copy
import math
import time
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import isotonic_regression

import mhsolve
from mhsolve import solving
from mhsolve.certificate.screening import certify
from mhsolve.planning import build_model
from mhsolve.program.screening.menu import Menu, Solution
from mhsolve.solvers.backends import newton_system
from mhsolve.solvers.screening import rounding, sure
from mhsolve.watch import Watch
from tests.stress import screening as stress
from tests.support import cli, example, optimum, solved

SURE = {"formulation.lotteries": "none"}
TAX = {
    "model": "screening",
    "grids": {
        "type": {"w": [1, 1.4, 2]},
        "allocation": {"c": {"min": 0.01, "max": 6}, "y": {"min": 0, "max": 8}},
    },
    "utility": {"agent": "log(c) - (y / w)^3 / 3", "principal": "y - c"},
    "formulation": {"objective": "agent", "wealth": 0},
}
QUALITY = {
    "model": "screening",
    "grids": {
        "type": {"theta": {"min": 0, "max": 10, "points": 5}},
        "allocation": {"q": {"min": 0, "max": 20}, "p": {"min": 0, "max": 200}},
    },
    "population": {"total": 1},
    "utility": {"agent": "theta * q - p", "principal": "p - q^2 / 2"},
    "formulation": {"reservation_utility": 0},
}
# Indifference curves cross twice, and lotteries would do much better.
CORNERS = {"w": [6.3, 85], "mu": [1, 8], "population": {"mass": "where(w < 10, 26, 2)"}}
CORNERS |= {"solver.hybrid.starts": 1}
AUDITS = {
    "model": "screening",
    "grids": {
        "type": {"income": [0, 2, 4, 6, 8]},
        "allocation": {"pay": {"min": 0, "max": 8}, "audit": [0, 1], "said": [0, 2, 4, 6, 8]},
    },
    "population": {"total": 1},
    "utility": {
        "agent": "where(pay > income or (audit == 1 and said != income), -100, income - pay)",
        "principal": "pay - audit",
    },
    "formulation": {"objective": "agent", "wealth": -1, "lotteries": "none"},
    "solver": {"hybrid": {"starts": 1}},
}


def column(result, *path):
    rows = list(result.types.values())
    for key in path:
        rows = [row[key] for row in rows]
    return np.array(rows)


def watched(source, overrides=None, method=None):
    watch, source = Watch(), example(source) if isinstance(source, str) else source
    return solving.solve_watched(mhsolve.load(source, overrides), method, watch).result, watch.work


def test_mussa_and_rosen_with_ironing():
    """Quality is the virtual value, ironed. The lowest buyers are excluded."""
    mass = "normal_pdf(theta, 4, 0.8) + 0.6 * normal_pdf(theta, 7.5, 0.6)"
    result, work = watched(QUALITY, {"theta.points": 400, "population.mass": mass})
    theta, f = column(result, "parameters", "theta"), column(result, "mass")
    virtual = theta - (theta[1] - theta[0]) * (f[::-1].cumsum()[::-1] - f) / f
    quality = np.maximum(isotonic_regression(virtual, weights=f).x, 0)
    assert result.status == "optimal" and work["Newton steps"] < 65 and not work["LP rounds"]
    assert result.objective == approx(f @ (virtual * quality - quality**2 / 2), rel=4e-9)
    assert column(result, "expected", "q") == approx(quality, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "overrides", "method", "value"),
    [
        ("no-income-effect", {}, "hybrid", 2.5693500687),  # by a convex reformulation
        ("two-qualities", {}, "hybrid", 155.885230265),  # a quadratic program, by PIQP
        ("bundling", {}, "lp", 59),  # a plain LP
        ("income-tax", {}, "dw", 9.7591502580),  # with every pair written out
    ],
)
def test_auto_proves_the_examples(name, overrides, method, value):
    result = solved(name, overrides)
    assert (result.method, result.status, result.bound_kind) == (method, "optimal", "proved")
    assert result.objective == approx(value, rel=1e-9)
    assert mhsolve.verify(mhsolve.load(example(name), overrides), result).optimal


def test_easing_lies_finds_the_best_known_tax_for_two_traits():
    result = solved("two-traits")
    assert result.status == "feasible" and result.objective > 2.5453197


def test_few_lies_are_written_down_and_newton_takes_few_steps():
    result, work = watched("two-qualities", {"n": 15})
    assert result.status == "optimal"
    assert len(result.certificate["types"]) < 12 * 15**2
    assert 0 < work["Newton steps"] < 45 and not work["LP rounds"]


def test_under_single_crossing_only_neighbours_are_priced():
    """Two traits that enter through one weight order the types like one."""
    utility = "log(c) - psi * (y / w)^3 / 3"
    result = solved(TAX, {"grids.type.psi": [0.7, 1, 1.3, 1.9], "utility.agent": utility})
    weight = column(result, "parameters", "psi") / column(result, "parameters", "w") ** 3
    rank, lies = weight.argsort().argsort(), result.certificate
    assert result.status == "optimal"
    assert set(abs(rank[lies["types"]] - rank[lies["claims"]])) == {1}


def test_powers_of_the_variables_straighten_a_tax_problem():
    """In the manner of Mankiw, Weinzierl and Yagan (2009). In c and y it takes 500 steps."""
    wages = {"w": {"min": 0.01, "max": 500.51, "points": 144}, "c.max": 1000, "y.max": 1000}
    mass = "where(w < 1, 0.015, lognormal_pdf(w, 2.757, 0.5611) + where(w > 43, 80 / w^3, 0))"
    utility = "crra(c, 1.5) - 2.55 * (y / w)^3 / 3"
    result, work = watched(TAX, wages | {"population.mass": mass, "utility.agent": utility})
    assert result.status == "optimal" and result.gap < 1e-8 and work["Newton steps"] < 80


def test_the_dense_and_the_sparse_factors_agree(monkeypatch):
    dense = optimum(TAX)
    monkeypatch.setattr(newton_system, "_DENSE", 0)
    result, work = watched(TAX)
    assert result.objective == approx(dense, abs=1e-10) and not work["LP rounds"]


@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind in stress.KINDS for seed in (3, 5, 7)]
)
def test_random_problems_against_plain_references(kind, seed):
    statuses, wrong = stress.run(kind, seed)
    assert not wrong and set(statuses.values()) <= {"optimal", "infeasible"}


def test_types_who_are_excluded_where_utility_is_infinitely_steep():
    document = stress.make("types on ranges", 41)
    assert document["utility"]["agent"] == "a * x^(b / 3) - t"
    result = solved(document, {"solver.hybrid.starts": 1})
    assert result.status == "feasible" and result.objective > 0.34
    assert 0 in column(result, "expected", "x")


def test_a_type_who_cannot_work_does_not_loosen_the_verdict():
    result = solved(TAX, {"w": [0.001, 1, 2], "c.max": 100, "y.max": 100, "c.min": 0.0001})
    assert result.status == "optimal"
    assert result.objective_scale < 20 and result.gap < 1e-8


def test_a_loan_with_costly_audits():
    """The best contract is debt, by an LP for each set of audited reports."""
    assert solved(AUDITS).objective == approx(2.8, abs=1e-9)
    on_grid = solved(AUDITS, {"pay.step": 0.5})
    assert (on_grid.objective, on_grid.status) == (approx(2.8), "optimal")
    assert on_grid.bound_kind == "solver" and on_grid.multipliers["resources"] is None


def test_a_method_that_needs_a_lottery_says_that_it_hands_over():
    result = solved(AUDITS, {"pay.step": 2}, "dw")
    assert result.method == "lp" and "handed over to lp" in result.notes[0]


@pytest.mark.parametrize(
    ("source", "settings", "key", "text", "path", "sign"),
    [
        ("two-traits", CORNERS, "formulation.wealth", "{}", ["resources"], 1),
        ("no-income-effect", {"w.points": 4}, "formulation.wealth", "{}", ["resources"], 1),
        (TAX, {}, "constraints.on_average.rest", "y <= 1.2 + {}", ["constraints", "rest"], 1),
        (
            QUALITY,
            {"theta": [2, 3], "p.min": -9},
            "formulation.reservation_utility",
            "{}",
            ["participation", "theta=2"],
            -1,
        ),
    ],
)
def test_prices_without_lotteries_match_finite_differences(source, settings, key, text, path, sign):
    def at(step):
        return solved(source, settings | SURE | {key: step if text == "{}" else text.format(step)})

    price = at(0).multipliers
    for name in path:
        price = price[name]
    assert price == approx(sign * (at(1e-4).objective - at(-1e-4).objective) / 2e-4, rel=1e-5)
    assert price > 0.01


def test_excluded_types_do_not_inflate_the_prices_of_participation():
    """Lowering everyone's reservation utility by 1 raises every price paid by 1."""
    prices = solved(QUALITY, {"theta.points": 11}).multipliers["participation"]
    assert sum(prices.values()) == approx(1)


def test_a_kink_that_two_goods_move():
    """By hand: the types get 1 and 3 of each good, and pay 2 and 8."""
    goods = {"q.max": 3, "grids.allocation.z": {"min": 0, "max": 3}, "p.max": 20, "theta": [2, 3]}
    utility = {"agent": "theta * min(q, z) - p", "principal": "p - q / 2 - max(z - 1, 0) - z / 4"}
    result = solved(QUALITY, goods | SURE | {"utility": utility})
    assert (result.status, result.objective) == ("optimal", approx(2.5))
    assert sum(result.multipliers["participation"].values()) >= 1 - 1e-9
    assert result.types["theta=2"]["marginal_taxes"] == [{"q": None, "z": None}]


def test_a_lie_is_priced_in_utility_though_it_is_stated_in_the_index():
    """The top type's condition for c: (mass + the price of his lie) × u′ = λ × mass."""
    result = solved("no-income-effect", {"w": [4, 8]})
    ((lie,), price) = result.multipliers["incentives"], result.multipliers["resources"]
    high = result.types[lie["type"]]
    slope = math.exp(-high["utility"])
    assert (high["mass"] + lie["multiplier"]) * slope == approx(price * high["mass"], rel=1e-7)


def test_the_tax_does_not_depend_on_the_order_of_the_grids():
    swapped = copy.deepcopy(TAX)
    swapped["grids"]["allocation"] = dict(reversed(TAX["grids"]["allocation"].items()))
    one, other = solved(TAX), solved(swapped)
    c, y, w = (column(one, *p) for p in (("expected", "c"), ("expected", "y"), ("parameters", "w")))
    tax = 1 - c * y**2 / w**3
    assert tax[0] > 0.1 and tax[-1] == approx(0, abs=1e-9)
    for result in (one, other):
        assert result.numeraire == "c"
        assert column(result, "marginal_taxes", 0, "y") == approx(tax, abs=1e-8)
    assert column(one, "wedges", 0) == approx(tax, abs=1e-8)
    assert column(other, "wedges", 0) == approx(1 - 1 / (1 - tax), abs=1e-8)


@pytest.mark.parametrize(
    "utility",
    [
        "1e13 + log(c) - (y / w)^3 / 3",
        "1e-20 * (log(c) - (y / w)^3 / 3)",
        "1e20 * (log(c) - (y / w)^3 / 3 - 1e7)",
        "crra(c, 0.9999999999999999) - (y / w)^3 / 3",
        "log(1e12 + log(c) - (y / w)^3 / 3)",
    ],
)
def test_no_level_or_scale_of_utility_changes_the_menu(utility):
    plain, disguised = solved(TAX), solved(TAX, {"utility.agent": utility})
    assert disguised.status == "optimal"
    assert column(disguised, "expected", "y") == approx(column(plain, "expected", "y"), abs=1e-6)


def test_no_level_hides_a_lie():
    first_best = solved(TAX, {"formulation.information": "full"})
    rich = mhsolve.load(TAX, {"utility.agent": "crra(c, 1.00000000000001) - (y / w)^3 / 3"})
    report = mhsolve.verify(rich, {"contract": first_best.contract})
    assert not report.valid and "by claiming to be" in report.faults[0]


def test_utility_that_underflows_is_refused():
    with pytest.raises(mhsolve.ProblemError, match="underflows to 0"):
        solved(TAX, {"utility.agent": "-exp(-900 - c + (y / w)^2)", "c.points": 5, "y.points": 5})


@pytest.fixture(scope="module")
def saved():
    return solved(TAX).to_dict()


@pytest.mark.parametrize(
    "path",
    [
        ("contract", 0, "at", "c"),
        ("types", "w=1", "utility"),
        ("types", "w=1", "marginal_taxes", 0, "y"),
        ("types", "w=2", "payment"),
        ("multipliers", "resources"),
        ("multipliers", "incentives", 0, "multiplier"),
        ("agent_utility",),
    ],
)
def test_verify_checks_every_claim(saved, path):
    entry = forged = copy.deepcopy(saved)
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] += 0.01
    assert not mhsolve.verify(mhsolve.load(TAX), forged).valid


@pytest.mark.parametrize("factor", [1.01, -1])
def test_a_wrong_certificate_shows_nothing(saved, factor):
    forged = copy.deepcopy(saved)
    forged["certificate"]["multipliers"] = [factor * x for x in saved["certificate"]["multipliers"]]
    report = mhsolve.verify(mhsolve.load(TAX), forged)
    assert report.valid and report.optimal is False


def test_the_audit_checks_distant_pairs():
    """Each type is content beside its neighbours, and the first would rather be the last."""
    problem = mhsolve.load(QUALITY, {"theta": [0, 1, 2], "utility.agent": "(theta - 1)^2 * q - p"})
    with np.errstate(all="ignore"):
        program = replace(build_model(problem, "stated").program, reservation=np.full(3, -np.inf))
        menu = Menu.sure(np.array([[1, 0.5], [0, 0], [2, 0.5]]))
        worst = certify(program, Solution(menu), 1e-9).audit.violations[0]
    assert (worst.kind, worst.where, worst.amount) == ("lie", (0, 2), 1)


def test_constraints_that_conflict_are_named():
    rules = {"constraints.on_average.rest": "y <= 0.5", "constraints.always.floor": "c >= 1"}
    result = solved(TAX, rules | {"constraints.always.idle": "y <= 7"})
    assert result.status == "infeasible" and "idle" not in result.message
    assert "on_average.rest" in result.message and "always.floor" in result.message


def test_a_lie_into_undefined_utility_is_refused_with_lotteries():
    with pytest.raises(mhsolve.ProblemError, match='lotteries = "none"'):
        solved("no-income-effect", {"w.points": 3, "formulation.lotteries": "all"})


def test_the_log_of_zero_is_left_out():
    grid = {"c.min": 0, "c.points": 13, "y.points": 9}
    result = solved(TAX, grid)
    assert result.objective == approx(optimum(TAX, grid | {"c.min": 0.5, "c.points": 12}))
    assert "left out" in result.notes[0]


def test_a_stopped_search_still_gives_an_obvious_menu():
    problem, started = mhsolve.load(example("two-traits"), {"w.points": 100}), time.process_time()
    result = mhsolve.solve(problem, time_limit=0.05)
    assert time.process_time() - started < 2
    w, mu, mass = (
        column(result, *p) for p in (("parameters", "w"), ("parameters", "mu"), ["mass"])
    )
    assert result.status == "stopped" and result.max_violation < 1e-9
    assert result.objective > mass @ (np.log(w) - 1 / (1 + mu)) - 0.02  # with no tax, y = w


@pytest.mark.parametrize("command", [["run", "--method", "lagrangian"], ["export"]])
def test_what_needs_every_pair_refuses_many_types(command, tmp_path):
    output = [tmp_path / "many.mps"] if command[0] == "export" else []
    run = cli(*command, example("income-tax"), *output, "--set", "skill.points=301")
    assert run.code and "at most 300" in run.err


def test_many_types_are_summarised_and_drawn():
    result = solved("two-qualities", {"n": 8})
    lines = str(result).splitlines()
    assert "Over all the types, by mass" in lines and len(lines) < 120
    assert {"x", "utility", "marginal tax on y"} <= {p.get_title() for p in result.plot().axes}
    curves = solved(QUALITY, {"theta.points": 9}).plot().axes
    assert [line.get_label() for line in curves[0].lines] == ["this menu", "first best"]


def test_rounding_finds_a_good_sure_menu_where_branching_would_take_long(monkeypatch):
    monkeypatch.setattr(sure, "sure_menus", lambda *_: [])
    monkeypatch.setattr(rounding, "_MOST_MOVES", 30)
    result = solved("income-tax", SURE)
    untaxed = (np.log(column(result, "parameters", "skill")) - 1 / 3).sum()
    assert result.status == "feasible" and len(result.contract) == 50
    assert result.objective - untaxed > 0.75 * (result.bound - untaxed)
