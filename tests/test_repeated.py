"""Repeated contracts: values from elsewhere, what a policy leads to, and what is said of it."""

import copy
import csv
import json
import math
import signal
from collections import Counter
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import mhsolve
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.dynamic.bound import side_by_side
from mhsolve.program.dynamic.chain import Chain
from mhsolve.program.dynamic.step import Moves
from mhsolve.solvers.dynamic import frontier
from mhsolve.solving import solve_watched
from mhsolve.watch import Stopped, Watch
from tests.stress import dynamic
from tests.support import ROOT, cli, example, optimum, solved

AUTARKY = -0.08100118
LATE = {"formulation.initial_promise": 5, "formulation.history": 1000}
LABELLED = {"k": ["low", "high"], "formulation.initial_state.k": "low", "transition.k": "k"}
LABELLED |= {"utility.principal": "q - c", "technology.density": "1", "w": [0, 99]}
LABELLED |= {"formulation.periods": 1}
SMALL_FIRM = {"w.points": 6, "c.points": 6}
WIDE = {
    "model": "repeated",
    "grids": {
        "compensation": {"c": {"min": 0.1, "max": 1e7, "points": 81, "spacing": "log"}},
        "output": {"q": [1, 3]},
        "action": {"a": [0, 1]},
        "promise": {"w": [*range(-10, 10, 2), *range(10, 85, 5)]},
    },
    "utility": {"agent": "log(c) - 0.3 * a", "principal": "q - c"},
    "technology": {"probabilities": ["0.8 - 0.6 * a", "0.2 + 0.6 * a"]},
    "formulation": {"discount": 0.8, "initial_promise": 0, "history": 3},
}


@cache
def shipped(name):
    return solved(name)


def verified(tmp_path, name, saved, *settings):
    (path := tmp_path / "saved.json").write_text(json.dumps(saved), encoding="utf-8")
    return cli("verify", example(name), path, "--format", "json", *settings).json()


@pytest.mark.parametrize(
    ("name", "settings", "value"),
    [
        (
            "village",
            {"autarky": -0.081, "w.min": -0.0805, "formulation.initial_promise": -0.08},
            0.8955307633,
        ),
        ("hidden-income", {"autarky": -0.081}, 0.8976199383),
        ("unemployment", {}, -1.4430683607),
        ("unemployment", {"formulation.hidden": []}, -1.3506372600),
        ("capital", {}, 3.9429618837),
    ],
)
def test_the_values_of_a_plain_lp_are_found_without_one(name, settings, value):
    watch = Watch()
    result = solve_watched(mhsolve.load(example(name), settings), None, watch).result
    assert result.status == "optimal" and result.objective == approx(value, abs=1e-9)
    assert watch.work["frontier step"] < (13 if name == "village" else 40)
    assert not watch.work["node by node"]
    assert bool(watch.work["lanes screened"]) == (name == "unemployment")
    assert 1 <= watch.work["bounds side by side"] <= 3


@pytest.mark.parametrize("name", ["unemployment", "village"])
def test_bounds_side_by_side_are_those_of_each_promise_alone(name):
    _, model, policy, _ = solve_watched(mhsolve.load(example(name)), None, Watch())
    period, step = policy.periods[0], policy.first_step(model.program)
    # Another promise's multipliers are loose, but no less a bound.
    every = [solution.multipliers for solution in period.solutions][::-1]
    programs = period.programs(model.program.step(period.kept).valued(period.continuation))
    with np.errstate(all="ignore"):
        alone = [dual_bound(*pair) for pair in zip(programs, every)]
        assert side_by_side(step, period.nodes.promise, every) == approx(alone, abs=1e-11)
        next(own for own in every if own.mu.any()).mu *= -1
        assert np.isinf(side_by_side(step, period.nodes.promise, every)).all()


SEARCH = [{"benefit.points": 4, "w.points": 6}, {}]


@pytest.mark.parametrize(
    ("name", "common", "grids", "value"),
    [
        ("full-insurance", {}, [{"c.points": 3}, {"c.points": 41}], 1.0789387),
        ("village", {}, [{"c.points": 5, "w.points": 5}, {}], 0.9639036),
        ("hidden-income", {"b.min": -4}, [{}, {"b.points": 141, "w.points": 100}], 0.9233129),
        ("hopenhayn-nicolini", {}, SEARCH, -848.96),
        ("hopenhayn-nicolini", {"formulation.initial_promise": 17_000}, SEARCH, -1472.68),
    ],
)
def test_finer_grids_approach_the_economy_without_grids(name, common, grids, value):
    coarse, fine = (abs(optimum(name, common | each) / value - 1) for each in grids)
    assert fine < 0.005 and fine < coarse


def test_full_insurance_has_its_closed_form():
    chances = 0.4 ** np.arange(5) / (0.4 ** np.arange(5)).sum()
    constant = -math.log(-0.7 * (1 - 0.8) * AUTARKY) / 0.7
    value = (chances @ np.arange(6, 11) - constant) / (1 - 0.8)
    assert optimum("full-insurance", {"c.continuous": True}) == approx(value, abs=1e-6)


@pytest.mark.parametrize("seed", [1, 3, 13, 113])
def test_features_together_match_a_plain_lp(seed):
    statuses, wrong = dynamic.run("dynamic", seed)
    assert not wrong and set(statuses.values()) <= {"optimal", "infeasible"}


def test_continuous_pay_that_does_not_separate_starts_from_a_grid():
    settings = {"utility.agent": "crra(y + b, 2)", "y": [6, 8], "w": [-1, -0.8, -0.6]}
    settings |= {"formulation.initial_promise": -0.8}
    watch, problem = (
        Watch(),
        mhsolve.load(example("hidden-income"), settings | {"b.continuous": True}),
    )
    result = solve_watched(problem, None, watch).result
    assert result.status == "optimal" and watch.work["rough step"] and result.iterations <= 4
    assert 0 <= result.objective - optimum("hidden-income", settings | {"b.points": 601}) < 1e-4


def test_a_cheap_promise_is_not_judged_by_a_costly_one():
    result = solved(WIDE)
    assert result.status == "optimal" and result.gap < 1e-9 and result.iterations < 50
    assert result.objective == approx(6.1217426843, abs=1e-9)
    assert result.break_even_promise == approx(3.124706, abs=1e-6)
    wider = solved(WIDE, {"c": {"min": 0.1, "max": 1e12}, "w": [*range(-10, 10, 2), 15, 75, 135]})
    assert wider.status == "optimal" and wider.gap < 1e-7


def test_great_patience_and_a_level_leave_the_verdict_alone():
    assert solved("repeated", {"beta": 0.999, "w.points": 20}).status == "optimal"
    plain = optimum("repeated", {"w.points": 9})
    rich = optimum("repeated", {"w.points": 9, "utility.principal": "q - c + 1e6"})
    assert rich - 1e6 / (1 - 0.8) == approx(plain, abs=1e-7)


def test_a_value_of_exactly_zero_is_reached_and_breaks_even():
    result = solved("unemployment", {"formulation.hidden": []})
    search = np.linspace(0, 2, 9)
    stays = np.exp(-0.3 * search)
    alone = (0.95 * (1 - stays) * 40 - search) / (1 - 0.95 * stays)
    assert result.iterations < 15 and result.policy[0]["value"] == approx(0, abs=1e-20)
    # With no benefit, he is then promised at most the last point of the grid that costs nothing.
    last = max(w for w in np.linspace(31, 38, 29) if w <= alone.max())
    best = (0.95 * ((1 - stays) * 40 + stays * last) - search).max()
    assert result.break_even_promise == approx(best)


def test_a_constraint_is_priced_as_a_difference_says():
    def capped(level):
        settings = SMALL_FIRM | {"constraints.on_average.cap": f"c <= {level}"}
        return solved("capital", settings | {"formulation.periods": 1} | start)

    start = {"formulation.initial_promise": 2}
    result, step = capped(1.27), 1e-6
    slope = (capped(1.27 + step).objective - result.objective) / step
    assert slope > 0.1 and result.multipliers["constraints"]["cap"] == approx(slope, rel=1e-5)
    assert "stay" in str(shipped("village")).partition("Stated constraints")[2]


def test_the_villager_is_never_paid_less_than_before():
    result = solved("village", {"c.continuous": True, "w.points": 12, "formulation.history": 30})
    pay = result.distributions["pay"]
    means = np.array(pay["probabilities"]) @ [at["c"] for at in pay["values"]]
    assert (np.diff(means) > 0).all()


def test_the_chance_of_having_ended_follows_the_search():
    result = shipped("unemployment")
    hired = sum(row["probability"] for row in result.contract if row["at"]["hired"])
    going = np.sum(result.distributions["promise"]["probabilities"], axis=1)
    assert result.ended["job"][0] == approx(hired)
    assert result.ended["job"][:-1] == approx(1 - going[1:])
    assert result.long_run["ended"] == approx({"job": 1}) and not result.long_run["nodes"]


def test_the_long_run_is_where_the_distributions_go():
    result = solved("capital", SMALL_FIRM | {"beta": 0.7, "w.min": 0, "w.max": 10} | LATE)
    found, limit = result.distributions["promise"], Counter()
    for node in result.long_run["nodes"]:
        limit[node["promise"]] += node["probability"]
    assert found["probabilities"][-1] == approx(
        [limit[at["w"]] for at in found["values"]], abs=1e-6
    )


def test_the_long_run_of_a_chain_with_cycles_and_rare_exits():
    # From 0: a cycle between 1 and 2, the absorbing 3, or 4, which ends once in 1e11 periods.
    moves = [(0, 1, 0.5), (0, 3, 0.2), (0, 4, 0.3), (1, 2, 1), (2, 1, 0.25), (2, 2, 0.75)]
    moves += [(3, 3, 1), (4, 4, 1 - 1e-11), (4, 5, 1e-11)]
    chain = Chain(Moves(*map(np.array, zip(*moves))), 5, np.arange(5), 5)
    for order in (np.arange(5), np.arange(5)[::-1]):
        mass, ended = chain.long_run(0, 1, order)
        assert [*mass, *ended] == approx([0, 0.1, 0.4, 0.2, 0, 0.3], abs=1e-14)


def test_histories_are_seeded_and_deliver_the_promise():
    result = shipped("unemployment")
    rows = result.simulate(4000, seed=3)
    assert result.simulate(5, seed=3) == [row for row in rows if row["history"] <= 5]
    assert result.simulate(5, seed=3) != result.simulate(5, seed=4)
    utility = sum(
        0.95 ** (row["period"] - 1)
        * (2 * math.sqrt(row["benefit"]) - row["search"] + 0.95 * 40 * row["hired"])
        for row in rows
    )
    assert utility / 4000 == approx(35, abs=0.2)
    assert sum(row["ending"] == "job" for row in rows) == 4000
    with pytest.raises(mhsolve.ProblemError, match="histories"):
        result.simulate(0)


def test_the_policy_and_histories_are_written_as_csv(tmp_path):
    files = [tmp_path / "policy.csv", tmp_path / "histories.csv"]
    settings = ["--set", "w.points=6", "--set", "formulation.history=4", "--draws", "3"]
    run = cli("run", example("capital"), "--policy", files[0], "--histories", files[1], *settings)
    policy, histories = (list(csv.DictReader(f.read_text().splitlines())) for f in files)
    nodes = {(row["state.k"], row["promise"]) for row in policy}
    assert run.code == 0 and sum(float(row["probability"]) for row in policy) == approx(len(nodes))
    assert len(histories) == 12
    for now, then in pairwise(histories[:4]):
        assert (now["next_k"], now["w"]) == (then["state.k"], then["promise"])
    assert cli("run", example("textbook"), "--policy", files[0]).code == 2


@pytest.mark.parametrize(
    ("name", "titles"),
    [("capital", ["State over time", "The long-run"]), ("unemployment", ["having ended"])],
)
def test_the_summary_and_the_figure_go_by_state(name, titles):
    result = shipped(name)
    panels = result.plot().axes
    assert all(any(title in panel.get_title() for panel in panels) for title in titles)
    states = 3 if name == "capital" else 1
    assert len(panels[0].lines) == str(result).count("value and policy") == states
    assert max(map(len, str(result).splitlines())) <= 80


def test_regimes_add_one_friction_at_a_time():
    settings = ["b.points=9", "w.points=9", "constraints.always.stay=w >= -0.1"]
    words = [word for setting in settings for word in ("--set", setting)]
    rows = cli("compare", example("hidden-income"), "--regimes", "--format", "json", *words).json()
    loss = {row["regime"]: row["loss"] for row in rows["regimes"]}
    assert list(loss) == ["first best", "hidden output", "limited commitment", "as stated"]
    assert loss["as stated"] > loss["hidden output"] > loss["limited commitment"] > -1e-9


def test_a_pile_on_an_end_of_the_grid_is_warned_of_unless_it_is_a_real_limit():
    narrow = solved("repeated", {"w": {"min": 14, "max": 16, "points": 5}})
    assert any("piles up on the bottom" in warning for warning in narrow.warnings)
    whole = solved("repeated", {"w.points": 7, "formulation.initial_promise": 10})
    assert whole.distributions["promise"]["probabilities"][-1][0] > 0.05
    assert not any("piles" in warning for warning in whole.warnings)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("repeated", {"w": [30, 40]}, "from 10 to 25"),
        ("repeated", {"w": [30, 40], "formulation.periods": 2}, "from 3.6 to 9"),
        ("repeated", {"w": [10, 14], "formulation.initial_promise": 24}, "from 10 to 16.2"),
        ("capital", LABELLED, "in the state k = low"),
        ("village", {"w": [1, 2]}, "from -0.0810012 to -0.0531899"),
        ("repeated", {"w.points": 4, "constraints.always.rich": "c > 9"}, "always.rich"),
    ],
)
def test_promises_that_could_be_kept_are_named(name, settings, words):
    result = solved(name, settings)
    assert result.status == "infeasible" and words in result.message


@pytest.mark.parametrize(
    ("name", "settings", "words", "remedy"),
    [
        (
            "capital",
            SMALL_FIRM | {"transition.k": "next_k + 1"},
            "transition.k: it gives 3 at next_k = 2",
            {"constraints.always.room": "next_k < 2"},
        ),
        (
            "capital",
            SMALL_FIRM | {"formulation.initial_state": {}},
            "initial_state.k: missing",
            {"formulation.initial_state": {"k": 0}},
        ),
        ("capital", {"next_k": {"min": 0, "max": 2}}, "'next_k', which is continuous", None),
        ("unemployment", {"endings.job.when": "search > 1"}, "a hidden action", None),
        ("unemployment", {"formulation.hidden": ["output"]}, "a hidden output", None),
        ("unemployment", {"endings.job.agent": "log(benefit)"}, "endings.job.agent", None),
    ],
)
def test_bad_input_is_named(name, settings, words, remedy):
    with pytest.raises(mhsolve.ProblemError, match=words):
        solved(name, settings)
    assert remedy is None or solved(name, settings | remedy).status == "optimal"


def test_a_stopped_run_keeps_only_an_audited_policy(monkeypatch):
    step, calls = frontier.FrontierTracer.step, []

    def third_is_too_late(tracer, *given):
        calls.append(None)
        if len(calls) == 3:
            raise Stopped
        return step(tracer, *given)

    monkeypatch.setattr(frontier.FrontierTracer, "step", third_is_too_late)
    result = solved(WIDE)
    assert result.status == "stopped" and result.objective < 6.1217426843 < result.bound
    assert result.max_violation < 1e-9 and result.break_even_promise is None
    assert any("break-even" in note for note in result.notes)

    calls.clear()
    monkeypatch.setattr(frontier, "_LEAST_MASS", 0.4)  # which breaks promises
    result = solved(WIDE)
    assert result.status == "stopped" and result.objective is None and "audit" in result.notes[0]


def test_ctrl_c_stops_it():
    with pytest.raises(mhsolve.Interrupted) as caught:
        solved(
            "repeated", {"w.points": 2000}, progress=lambda _: signal.raise_signal(signal.SIGINT)
        )
    assert caught.value.result.status == "stopped"


def _drop_the_top_promise(saved):
    del saved["policy"][-1], saved["certificate"]["periods"][0]["nodes"][-1]


FORGERIES = {
    "contract": lambda saved: saved["contract"][0]["at"].update(benefit=999),
    "value": lambda saved: saved["policy"][3].update(value=0),
    "ended": lambda saved: saved["ended"]["job"].reverse(),
    "long_run": lambda saved: saved["long_run"]["ended"].update(job=0.5),
    "promise_keeping": lambda saved: saved["multipliers"].update(promise_keeping=9),
    "at the promise": lambda saved: saved["policy"][0].update(contract=saved["contract"]),
    "no contract for": _drop_the_top_promise,
}


@pytest.mark.parametrize("fault", FORGERIES)
def test_verify_names_a_false_claim(tmp_path, fault):
    saved = copy.deepcopy(shipped("unemployment").to_dict())
    FORGERIES[fault](saved)
    found = verified(tmp_path, "unemployment", saved)
    assert not found["valid"] and fault in " ".join(found["faults"])


def test_verify_finds_optimality_in_the_certificate(tmp_path):
    saved = shipped("capital").to_dict()
    found = verified(tmp_path, "capital", saved)
    assert found["valid"] and found["optimal"] and not found["unchecked"]
    assert not verified(tmp_path, "capital", saved | {"break_even_promise": 21})["valid"]
    saved["certificate"]["periods"][0]["continuation"][2][7] -= 0.01
    assert verified(tmp_path, "capital", saved)["optimal"] is False


def test_a_policy_on_fewer_promises_is_valid_but_not_optimal(tmp_path):
    saved = solved("repeated", {"w": [10, 15, 25]}).to_dict()
    saved["certificate"]["periods"][0]["continuation"][0].insert(2, -1e3)
    found = verified(tmp_path, "repeated", saved, "--set", "w=[10, 15, 20, 25]")
    assert found["valid"] and found["optimal"] is False and found["bound"] is None


@pytest.mark.parametrize("name", ["repeated-1", "repeated-2"])
def test_a_released_result_verifies_and_keeps_its_fields(name):
    path = ROOT / "tests" / "released" / f"{name}.json"
    old = json.loads(path.read_text(encoding="utf-8"))
    problem = mhsolve.load(old["problem"])
    found, new = mhsolve.verify(problem, old).to_dict(), mhsolve.solve(problem).to_dict()
    assert found["valid"] and found["optimal"] is None
    assert old.keys() <= new.keys() and old["policy"][0].keys() <= new["policy"][0].keys()
    for key in ("objective", "break_even_promise"):
        assert new[key] == approx(old[key])
    assert [e["value"] for e in new["policy"]] == approx([e["value"] for e in old["policy"]])
