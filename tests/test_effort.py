"""Continuous actions, against closed forms, a scan written here, and ever finer grids."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar

import mhsolve
from mhsolve import solving
from mhsolve.certificate.effort import curvature, intervals
from mhsolve.certificate.effort.envelope import envelope
from mhsolve.certificate.effort.intervals import Intervals
from mhsolve.errors import NotApplicableError
from mhsolve.formula import taylor
from mhsolve.formula.calculus import derivative
from mhsolve.program.effort.mesh import Mesh
from mhsolve.watch import Watch
from tests.stress import effort as campaign
from tests.support import cli, example, solved

KARAIVANOV = {"z.continuous": True, "c.continuous": True}


def two_outputs(success="0.1 + 0.6 * a", agent="sqrt(c) - a^2", principal="q - c", **form):
    return {
        "grids": {
            "compensation": {"c": {"min": 0, "max": 6}},
            "output": {"q": [0, 6]},
            "action": {"a": {"min": 0, "max": 1}},
        },
        "utility": {"agent": agent, "principal": principal},
        "technology": {"probabilities": [f"1 - ({success})", success]},
        "formulation": {"reservation_utility": 0.5, "lotteries": "none"} | form,
    }


def by_hand(a, reservation=0.5):
    """The value of `two_outputs` at one action: his first-order condition fixes the bonus."""
    p, bonus = 0.1 + 0.6 * a, 2 * a / 0.6
    low = max(reservation + a**2 - p * bonus, 0.0)
    return 6 * p - (1 - p) * low**2 - p * (low + bonus) ** 2


def best_by_hand(reservation=0.5):
    found = minimize_scalar(
        lambda a: -by_hand(a, reservation), bounds=(0, 0.7), options={"xatol": 1e-10}
    )
    return -found.fun, found.x


def distant(result):
    return [row for row in result.multipliers["incentives"] if "first_order" not in row]


@pytest.fixture(scope="module")
def gaussian():
    watch = Watch()
    return solving.solve_watched(mhsolve.load(example("gaussian")), None, watch).result, watch.work


@pytest.mark.parametrize(
    ("method", "lotteries"), [("dw", "none"), ("dw", "all"), ("hybrid", "action")]
)
def test_two_outputs_by_hand(method, lotteries):
    result = solved(two_outputs(reservation_utility=1.2, lotteries=lotteries), method=method)
    value, action = best_by_hand(1.2)
    assert (result.status, result.bound_kind) == ("optimal", "proved")
    assert result.objective == pytest.approx(value, abs=1e-8)
    assert result.expected["a"] == pytest.approx(action, abs=1e-4)
    assert result.first_order_approach == {"objective": result.objective, "valid": True}
    assert "a" in result.continuous


def test_any_action_can_be_named():
    result = solved(two_outputs(implement={"a": 0.3141}))
    assert result.objective == pytest.approx(by_hand(0.3141), abs=1e-9)
    assert (
        "No contract can implement a = 0.99" in solved(two_outputs(implement={"a": 0.99})).message
    )


def test_an_observed_action_is_paid_a_flat_wage():
    result = solved(two_outputs(information="full"))
    action = brentq(lambda a: 3.6 - 4 * a * (0.5 + a**2), 0, 1)
    assert result.objective == pytest.approx(0.6 + 3.6 * action - (0.5 + action**2) ** 2, abs=1e-8)
    assert not hasattr(result, "first_order_approach")


def test_the_planner_gives_back_the_reservation_utility():
    problem = two_outputs(objective="agent", wealth=-best_by_hand(1.2)[0])
    del problem["formulation"]["reservation_utility"]
    assert solved(problem).objective == pytest.approx(1.2, abs=1e-8)


def test_a_distant_deviation_binds_under_normal_noise(gaussian):
    result, _ = gaussian
    assert (result.status, result.bound_kind) == ("optimal", "proved")
    assert result.objective == pytest.approx(93.7654194, abs=1e-6)
    assert [row["deviation"] for row in distant(result)] == [{"a": 0}]
    assert not result.first_order_approach["valid"]
    assert result.first_order_approach["objective"] > 170
    assert "It is not valid here" in str(result)
    assert "a circle is a deviation" in result.plot().axes[1].get_title()


def test_few_actions_are_solved(gaussian):
    _, work = gaussian
    assert work["recommendation"] <= 14
    assert work["general"] == 0
    assert work["interval"] <= 700


def test_the_last_action_that_can_be_implemented_in_a_lottery():
    result = solved("prescott", {"a.continuous": True, "c.continuous": True})
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1.8950763332, abs=1e-9)
    told = sorted(each["at"]["a"] for each in result.recommendations)
    assert told == pytest.approx([0.05, 1.0605735], abs=1e-7)
    assert [row["deviation"] for row in distant(result)] == [{"a": 0.05}]


def test_holmstrom():
    result = solved("holmstrom", {"x.points": 100})
    assert result.objective == pytest.approx(3 / 16, abs=2e-3)
    assert result.expected["a"] == pytest.approx(0.5, abs=2e-3)
    x, s = np.array([[row["at"]["x"], row["at"]["s"]] for row in result.contract]).T
    assert s == pytest.approx((0.25 + x / 2) ** 2, rel=0.05)


def test_holmstrom_and_milgrom():
    result = solved("holmstrom-milgrom", {"y.points": 31})
    assert result.objective == pytest.approx(1 / 6, abs=1e-7)
    assert (result.terms["b"], result.expected["a"]) == pytest.approx((1 / 3, 1 / 3), abs=1e-5)


def test_mirrlees():
    result = solved("mirrlees", {"y.min": -1, "y.max": 1})
    y = brentq(lambda y: (1 - y) * math.exp(4 * y) - (1 + y), 0.5, 1)
    assert result.objective == pytest.approx(-1 - (y - 1) ** 2, abs=1e-8)
    assert result.first_order_approach["objective"] == pytest.approx(-0.011163, abs=1e-6)


def test_two_tasks_with_a_signal_each():
    """Pay in utils is linear in the signals' chances, so SLSQP can take the first-order form."""
    chance = "where({0} > 0, 0.1 + 0.8 * {1}, 0.9 - 0.8 * {1})".format
    problem = two_outputs(agent="sqrt(c) - a^2 - b^2", principal="3 * x + 2.5 * y - c")
    problem["grids"] |= {"output": {"x": [0, 1], "y": [0, 1]}}
    problem["grids"]["action"]["b"] = {"min": 0, "max": 1}
    problem["technology"] = {"density": f"{chance('x', 'a')} * {chance('y', 'b')}"}

    def parts(z):
        a, b, v = z[0], z[1], z[2:].reshape(2, 2)
        p, r, d = (
            np.array([0.9 - 0.8 * a, 0.1 + 0.8 * a]),
            np.array([0.9 - 0.8 * b, 0.1 + 0.8 * b]),
            np.array([-0.8, 0.8]),
        )
        cost = p @ v**2 @ r - 3 * p[1] - 2.5 * r[1]
        return cost, p @ v @ r - a**2 - b**2 - 0.5, [d @ v @ r - 2 * a, p @ v @ d - 2 * b]

    rows = [
        {"type": kind, "fun": lambda z, i=i: parts(z)[i]} for i, kind in ((1, "ineq"), (2, "eq"))
    ]
    plain = minimize(
        lambda z: parts(z)[0], np.full(6, 0.5), bounds=[(0, 2)] * 6, constraints=rows, tol=1e-13
    )
    result = solved(problem)
    assert (result.status, result.bound_kind) == ("optimal", "numerical")
    assert result.objective == pytest.approx(-plain.fun, abs=1e-8)


def test_a_range_beside_a_grid():
    problem = two_outputs(agent="sqrt(c) - a^2 - 0.1 * b", principal="q - c + b / 100")
    problem["grids"]["action"]["b"] = [0, 1]
    result = solved(problem)
    assert result.expected["b"] == 0
    assert result.objective == pytest.approx(best_by_hand()[0], abs=1e-8)


def test_sure_pay_from_a_grid():
    pay = np.linspace(0, 6, 13)
    low, high = np.meshgrid(pay, pay)
    a = (0.3 * (high**0.5 - low**0.5)).clip(0, 1)
    p = 0.1 + 0.6 * a
    stays = (1 - p) * low**0.5 + p * high**0.5 - a**2 >= 0.5
    best = (6 * p - (1 - p) * low - p * high)[stays].max()
    assert solved(two_outputs(), {"c.points": 13}).objective == pytest.approx(best, abs=1e-9)


def test_sure_pay_from_a_grid_implements_no_other_action():
    result = solved(two_outputs(implement={"a": 0.2}), {"c.points": 5})
    assert (result.status, result.contract) == ("stopped", [])


def test_a_price_is_the_slope_of_the_value_where_the_action_is_at_a_limit():
    settings = {"e": {"min": 0.05, "max": 0.95}}
    here, poorer = (solved("loan", settings | {"formulation.wealth": w}) for w in (-0.7, -0.7001))
    slope = (here.objective - poorer.objective) / 1e-4
    assert here.multipliers["resources"] == pytest.approx(slope, abs=1e-4)


def test_prices_at_kinks():
    kinked_pay = two_outputs("a", "min(c, 0.5 + c / 2) - a^2", objective="agent")
    del kinked_pay["formulation"]["reservation_utility"]
    assert solved(kinked_pay, {"q": [1, 4]}).multipliers["resources"] == pytest.approx(
        0.5, abs=1e-6
    )
    # One action alone would allow any price up to 1. A lottery with a = 1 gives utility at 1/3.
    cost = "c - a / 2 - 1.5 * max(a - 0.5, 0)"
    kinked_cost = two_outputs("a", cost, reservation_utility=0, lotteries="all")
    assert 0 <= solved(kinked_cost, {"q": [0, 3]}).multipliers["participation"] <= 1 / 3 + 1e-9


def test_what_contracts_can_give_is_said_of_the_continuous_action():
    result = solved(two_outputs(reservation_utility=3, lotteries="all"))
    assert result.status == "infeasible"
    assert f"0 to {6**0.5:.10g}" in result.message


def test_a_deviation_between_the_scanned_points_is_found():
    spike = "0.1 + 0.6 * a + 0.2 * exp(-((a - 0.31371) / 2e-5)^2)"
    honest = solved(two_outputs(implement={"a": 0.5}))
    checked = mhsolve.verify(mhsolve.load(two_outputs(spike)), {"contract": honest.contract})
    assert "by deviating to a = 0.3137" in checked.to_dict()["faults"][0]
    assert solved(two_outputs(spike, implement={"a": 0.5})).status == "infeasible"


def test_a_recommendation_between_the_scanned_points_is_found():
    result = solved(two_outputs(principal="q - c + 2 * exp(-((a - 0.61371) / 2e-5)^2)"))
    assert (result.status, result.bound_kind) == ("optimal", "proved")
    assert result.objective == pytest.approx(by_hand(0.61371) + 2, abs=1e-6)


def test_verify_checks_the_slope_and_the_certificate():
    problem = mhsolve.load(two_outputs())
    saved = mhsolve.solve(problem).to_dict()
    assert mhsolve.verify(problem, saved).to_dict()["optimal"]

    shaded = {"contract": copy.deepcopy(saved["contract"])}
    shaded["contract"][1]["at"]["c"] *= 1 + 1e-6  # he gains only 1e-13, but his slope is not 0
    assert "by raising a a little" in mhsolve.verify(problem, shaded).to_dict()["faults"][0]

    def is_optimal(change):
        forged = copy.deepcopy(saved)
        change(forged["certificate"])
        return mhsolve.verify(problem, forged).to_dict()["optimal"]

    def narrow(certificate):
        for key in ("nodes", "rays"):
            certificate[key]["actions"] = [[min(a, 0.9)] for (a,) in certificate[key]["actions"]]

    def unprice(certificate):
        certificate["nodes"] |= {"rows_at": [], "rows": [], "row_multipliers": []}

    assert [is_optimal(change) for change in (narrow, unprice, dict.clear)] == [False] * 3


@pytest.mark.parametrize(("kind", "seed"), [*((0, s) for s in (0, 2, 20)), (1, 5), (1, 20)])
def test_random_contracts_survive_a_scan_and_grids_approach_them(kind, seed):
    statuses, wrong = campaign.run(campaign.KINDS[kind], seed)
    assert (set(statuses.values()), wrong) == ({"optimal"}, [])


@pytest.mark.parametrize(
    "text", ["exp(-(a - 1)^2) / (1 + a^2)", "a^0.7 * log(2 + a)", "erfc(a) * a^a", "sqrt(2 - a)"]
)
def test_expansions_hold_the_derivatives(text):
    expr = mhsolve.load(two_outputs(principal=text), {"a.min": 0.1}).principal.expr
    low = np.linspace(0.1, 0.9, 9)
    for least, most in taylor.expand(expr, {"a": (low, low + 0.05)}, "a", 3):
        values = expr({"a": low + np.linspace(0, 0.05, 11)[:, None]})
        assert (least - 1e-12 <= values).all() and (values <= most + 1e-12).all()
        assert np.isfinite(most - least).all()
        expr = derivative(expr, "a")


@pytest.mark.parametrize(
    "settings",
    [
        {"technology": {"density": "exp(-(q - 6 * a)^2 / 9)"}, "q": [0, 2, 4, 6]},
        {"utility.agent": "-exp(a^2 - c)", "formulation.reservation_utility": -0.4},
        {"utility.agent": "(1 + a) * sqrt(c) - 3 * a^2", "constraints.increasing.pay": "c"},
        {"constraints.on_average.budget": "a * c + a^3 <= 0.2", "c.points": 9},
    ],
)
def test_the_parabola_lies_above_the_envelope(settings):
    """On intervals so wide that a missing term of its bend would show."""
    problem = mhsolve.load(two_outputs("0.1 + 0.8 * a^2", lotteries="compensation"), settings)
    _, model, solution, result = solving.solve_watched(problem, None, Watch())
    assert result.bound_kind == "proved"
    program, random = model.program, np.random.default_rng(0)
    duals = solution.mesh.duals
    shaken = replace(duals, mu=duals.mu * random.uniform(0, 2, duals.mu.shape))
    mesh = Mesh(
        shaken,
        replace(
            solution.mesh.rays,
            prices=0 * duals.prices,
            mu=0 * duals.mu,
            nu=0 * solution.mesh.rays.nu,
        ),
    )
    simplices = mesh.simplices(program.actions)
    prover = curvature.Prover(program, mesh, simplices, -np.inf)
    live = intervals.cut(
        Intervals(*prover.ends.T, np.arange(len(simplices))), np.full(len(simplices), 3)
    )
    at = np.linspace(live.low, live.high, 21).ravel()
    owner = np.tile(live.owner, 21)
    with np.errstate(all="ignore"):
        _, upper = prover.bounds(live)
        heights = envelope(program, mesh, simplices[owner], prover.weights(owner, at))
    assert np.isfinite(upper).mean() > 0.8
    assert (heights.reshape(21, -1) <= upper + 1e-12).all()


def test_lp_and_export_take_the_points_and_say_so(tmp_path):
    result = solved("karaivanov", {"z.continuous": True}, "lp")
    assert result.objective == pytest.approx(1.8772872936, abs=1e-9)
    assert "z on the grid points only" in result.notes[0]
    settings = [example("karaivanov"), "--set", "z.continuous=true"]
    assert cli("export", *settings, tmp_path / "k.mps").code == 0


def test_what_needs_a_grid_says_so():
    with pytest.raises(NotApplicableError, match="on a grid"):
        solved("karaivanov", KARAIVANOV, "lagrangian")
    hiding = two_outputs(hidden=["action", "output"])
    typed = two_outputs(agent="sqrt(c) - k * a^2", lotteries="all")
    typed["grids"]["type"] = {"k": [1, 2]}
    for problem in (hiding, typed):
        with pytest.raises(mhsolve.ProblemError, match="Put it on a grid"):
            solved(problem)
    for name in ("repeated", "clubs"):
        action = mhsolve.load(example(name)).action.names[0]
        with pytest.raises(mhsolve.ProblemError, match="give points"):
            mhsolve.load(example(name), {action: {"min": 0, "max": 0.5}})


def test_a_technology_that_fails_inside_the_range_is_named():
    with pytest.raises(mhsolve.ProblemError, match=r"when a = 0\.3137"):
        solved(two_outputs("0.1 + 0.6 * a + 2 * exp(-((a - 0.31371) / 2e-5)^2)"))


def test_a_grid_says_what_lies_between_its_points():
    result = solved(two_outputs(), {"a.points": 6})
    (note,), told = result.notes, result.expected["a"]
    gain = campaign.best_gain(two_outputs(), result)
    assert f"gain about {gain:.2g} by taking a = {told - 0.1:.4g}" in note
    assert "--set a.continuous=true" in note
    assert solved(two_outputs(information="full"), {"a.points": 6}).notes == []


@pytest.mark.parametrize("settings", [{"a.points": 6}, {}])
def test_the_top_of_a_range_is_warned_of(settings):
    (warning,) = solved(two_outputs(), settings | {"a.max": 0.3}).warnings
    assert "at the top of its range, 0.3" in warning
    assert solved(two_outputs(), settings).warnings == []


def test_time_runs_out():
    result = mhsolve.solve(mhsolve.load(example("mirrlees")), time_limit=0.05)
    assert result.status == "stopped"
