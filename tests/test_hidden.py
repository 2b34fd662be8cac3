"""Hidden types, actions and outputs together; sure pay on a grid; and `compare --regimes`."""

import copy
import time

import highspy
import numpy as np
import pytest
from pytest import approx

import mhsolve
from mhsolve.solving import solve_watched
from mhsolve.watch import Watch
from tests.stress import hidden
from tests.support import cli, example, optimum, solved

# Pay in utils is (0.8, 1.8) for both. Able then makes effort 2, and slow effort 1.
TWO = {
    "grids": {
        "compensation": {"t": {"min": 0, "max": 9, "points": 91}},
        "output": {"q": [0, 10]},
        "action": {"e": [0, 1, 2]},
    },
    "utility": {"agent": "sqrt(t) - k * e^2", "principal": "q - t"},
    "technology": {"probabilities": ["0.8 - 0.3 * e", "0.2 + 0.3 * e"]},
    "types": {
        "able": {"mass": 0.5, "parameters": {"k": 0.1}},
        "slow": {"mass": 0.5, "parameters": {"k": 0.3}},
    },
    "formulation": {"reservation_utility": 1},
}
CHANCES = [[0.7, 0.2, 0.1], [0.3, 0.45, 0.25], [0.125, 0.275, 0.6]]
SURE = {"t.continuous": True, "formulation.lotteries": "none"}
SMALL = {"talent.points": 3, "a.points": 5, "c.points": 11}


def work(source, overrides, method=None):
    problem = mhsolve.load(example(source) if isinstance(source, str) else source, overrides)
    solve_watched(problem, method, watch := Watch())
    return watch.work


@pytest.mark.parametrize(
    ("things", "value"),
    [(["type", "action"], 2.7163456431), (["action"], 2.8039690920), (["type"], 2.8695237147)],
)
def test_talent_agrees_with_a_plain_lp(things, value):
    assert optimum("talent", {"formulation.hidden": things}) == approx(value, abs=1e-9)


def test_laffont_and_tiroles_efforts():
    result = solved("regulation", {"constraints": None})
    assert result.status == "optimal" and result.objective == approx(3.4)
    efforts = [own["expected"]["e"] for own in result.types.values()]
    assert efforts == approx(1 - 0.2 * np.linspace(0, 1, 5))
    assert result.types["beta=2"]["utility"] == approx(0.75)


def test_sure_pay_is_found_to_its_last_digits():
    result = solved(TWO, SURE)
    assert (result.status, result.method) == ("optimal", "hybrid")
    assert [row["at"]["t"] for row in result.contract] == approx([0.64, 3.24] * 2, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "seeds"), [(0, range(10)), (1, (0, 1, 2, 5)), (2, (0, 1, 2, 3, 4, 5))]
)
def test_random_problems_against_every_strategy(kind, seeds):
    runs = [hidden.run(hidden.KINDS[kind], seed, ["dw", "lp"][: 2 - kind % 2]) for seed in seeds]
    assert [fault for _, faults in runs for fault in faults] == []
    statuses = {status for found, _ in runs for status in found.values()}
    assert "optimal" in statuses and statuses <= {"optimal", "infeasible"}


def menu(**pay):
    """A hand-written menu: each type's effort, and his pay in utils after each output."""
    return [
        {"type": name, "at": {"e": e, "q": q, "t": v**2}, "probability": p}
        for name, (e, *utils) in pay.items()
        for q, v, p in zip((0, 10), utils, (0.8 - 0.3 * e, 0.2 + 0.3 * e))
    ]


@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-9, 0), (1, 1e9)])
def test_the_audit_names_a_lie_that_pays_only_with_disobedience(unit, level):
    # Able gets 1.26. Posing as slow he gets 1.25 by obeying, and 1.31 by working harder.
    agent = f"{unit} * (sqrt(t) - k * e^2) + {level} * k"
    stated = SURE | {"utility.agent": agent, "formulation.reservation_utility": "none"}
    found = mhsolve.verify(
        mhsolve.load(TWO, stated), menu(able=(2, 0.7, 1.9), slow=(1, 0.75, 1.95))
    )
    assert found["faults"] == [
        f"type able gains {0.05 * unit:.3g} by claiming to be slow, and then: told to take e = 1, "
        "deviating to e = 2"
    ]


def test_the_audit_names_a_misreport_after_a_lie():
    stated = SURE | {"formulation.hidden": ["type", "output"]}
    found = mhsolve.verify(mhsolve.load(TWO, stated), menu(able=(0, 1.5, 1.5), slow=(0, 1, 2)))
    claim = "type able gains 0.5 by claiming to be slow, and then: told to take e = 0, reporting "
    assert f"{claim}q = 10 after q = 0" in found["faults"]


def test_each_types_level_changes_nothing():
    levels = {
        f"types.{n}.reservation_utility": 1 + 1e8 * k for n, k in (("able", 0.1), ("slow", 0.3))
    }
    stated = {"utility.agent": "sqrt(t) - k * e^2 + 1e8 * k", "utility.principal": "q - t + 1e6"}
    assert optimum(TWO, stated | levels) - 1e6 == approx(4.1695538593, abs=1e-6)


@pytest.mark.parametrize("lotteries", ["all", "none"])
def test_prices_are_slopes(lotteries):
    stated = {"t.continuous": True, "formulation.lotteries": lotteries, "types.able.mass": 2}
    step = 1e-4

    def value(least=1.0, pay=3.2):
        more = {
            "types.slow.reservation_utility": least,
            "constraints.on_average.pay": f"t >= {pay}",
        }
        return solved(TWO, stated | more)

    found = value(pay=2).multipliers["participation"]
    rise = (value(1 + step, 2).objective - value(1 - step, 2).objective) / (2 * step)
    assert found == approx({"able": 0, "slow": -rise}, rel=1e-4)
    # The constraint is on the sum over the types, whose mass is 2.5.
    rise = (value(pay=3.2 + step).objective - value(pay=3.2 - step).objective) / (2 * step)
    assert 2.5 * value().multipliers["constraints"]["pay"] == approx(-rise, rel=1e-4)


def test_the_price_of_resources_is_a_slope():
    ends = [optimum("talent", SMALL | {"formulation.wealth": w}) for w in (-1e-5, 1e-5)]
    assert solved("talent", SMALL).multipliers["resources"] == approx(np.ptp(ends) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("lotteries", ["all", "compensation"])
def test_verify_needs_the_whole_certificate(lotteries):
    problem = mhsolve.load(example("talent"), SMALL | {"formulation.lotteries": lotteries})
    saved = mhsolve.solve(problem).to_dict()
    assert mhsolve.verify(problem, saved)["optimal"]
    assert (len(saved["certificate"]["proofs"]) > 1) == (lotteries != "all")
    for damage in ("claim_prices", "strategy_prices", "leaf"):
        changed = copy.deepcopy(saved)
        proofs = changed["certificate"]["proofs"]
        for leaf in proofs if damage != "leaf" else ():
            leaf[damage] = [-price for price in leaf.get(damage, ())]
        del proofs[len(proofs) - (damage == "leaf") :]
        assert mhsolve.verify(problem, changed)["optimal"] is False


@pytest.mark.parametrize(("kind", "seed"), [(0, 1), (0, 3), (0, 8), (2, 0), (2, 1)])
def test_an_export_has_the_plain_optimum(kind, seed, tmp_path):
    from mhsolve.tools.export import mps_lines

    document, highs = hidden.draw(seed, hidden.KINDS[kind]), highspy.Highs()
    (tmp_path / "a.mps").write_text("".join(mps_lines(mhsolve.load(document))))
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(tmp_path / "a.mps"))
    highs.run()
    assert highs.getObjectiveValue() == approx(hidden.Plain(document).optimum(), abs=1e-5)


def test_sure_pay_on_a_grid_is_the_best_of_every_schedule():
    plain = {key: TWO[key] for key in TWO if key != "types"} | {"parameters": {"k": 0.1}}
    t, e = np.linspace(0, 9, 91), np.arange(3)[:, None, None]
    high = 0.2 + 0.3 * e
    utility = (1 - high) * np.sqrt(t)[:, None] + high * np.sqrt(t) - 0.1 * e**2
    profit = (1 - high) * -t[:, None] + high * (10 - t)
    best = profit[(utility >= utility.max(0) - 1e-12) & (utility >= 1 - 1e-12)].max()
    result = solved(plain, {"formulation.lotteries": "none"})
    assert (result.status, result.bound_kind) == ("optimal", "solver")
    assert result.objective == approx(best) and best < optimum(plain) - 1e-3


def test_regimes_price_each_hidden_thing():
    rows = mhsolve.compare(mhsolve.load(TWO), regimes=True)["regimes"]
    names = ["first best", "hidden type", "hidden action", "lotteries", "deterministic"]
    assert [row["regime"] for row in rows] == names
    for row, things in zip(rows, ([], ["type"], ["action"], ["type", "action"])):
        assert row["objective"] == approx(optimum(TWO, {"formulation.hidden": things}))
        assert row["loss"] == approx(rows[0]["objective"] - row["objective"])
    assert rows[-1]["objective"] == approx(4.17)


def test_regimes_keep_output_hidden_and_measure_a_planners_loss():
    stated = SMALL | {"formulation.hidden": ["output"], "a.points": 2}
    rows = mhsolve.compare(mhsolve.load(example("talent"), stated), regimes=True)["regimes"]
    poorer = stated | {"formulation.hidden": [], "formulation.wealth": -rows[1]["loss"]}
    assert rows[1]["objective"] == approx(optimum("talent", stated))
    assert rows[1]["objective"] == approx(optimum("talent", poorer))


def test_regimes_need_a_model_that_has_some(monkeypatch):
    monkeypatch.delattr("mhsolve.models.clubs.model.regimes")
    run = cli("compare", example("clubs"), "--regimes")
    assert run.code == 2 and "defines no regimes" in run.err


def test_regimes_of_clubs():
    rows = cli("compare", example("clubs"), "--regimes", "--format", "json").json()["regimes"]
    full = optimum("clubs", {"clubs.self_employed.information": "full"})
    assert [row["objective"] for row in rows] == approx([full, optimum("clubs")])


def test_infeasibility_names_the_lie():
    stated = {"types.slow.reservation_utility": 2, "types.able.reservation_utility": 1}
    result = solved(TWO, stated | {"formulation.binding": True})
    assert result.status == "infeasible"
    assert "keeping able from claiming to be slow" in result.message


@pytest.mark.parametrize(
    ("settings", "method", "said"),
    [
        (["a.continuous=true"], "auto", "cannot take a continuous action"),
        ([], "lagrangian", "Use lp or dw"),
        (["c.points=1000000"], "lp", "solver.lp.max_nonzeros"),
        (["talent.points=2000"], "dw", "Use fewer types"),
        (
            ["utility.agent=log(c - talent)", "constraints.always.x=c > talent"],
            "dw",
            "utility.agent",
        ),
    ],
)
def test_refusals(settings, method, said):
    run = cli("run", example("talent"), "--method", method, *(f"--set={s}" for s in settings))
    assert run.code == 2 and said in " ".join(run.err.split())


def test_the_summary_and_the_other_outputs(tmp_path):
    talent = example("talent")
    run = cli("run", talent, "--plot", tmp_path / "a.svg")
    assert "talent=1 does not claim to be talent=0.875, then take a = 0.5" in run.out
    assert max(map(len, run.out.splitlines())) <= 80
    assert "first best" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    small = [f"--set={key}={value}" for key, value in SMALL.items()]
    rows = cli("run", talent, "--format", "csv", *small).rows()
    assert sum(float(row["probability"]) for row in rows if row["type"] == "talent=1") == approx(1)
    swept = cli("sweep", talent, "--vary", "formulation.wealth=0,0.5", "--format", "csv", *small)
    assert np.diff([float(row["types.talent=1.utility"]) for row in swept.rows()]) > 0


@pytest.mark.parametrize("stated", [{"talent.points": 40}, {"formulation.lotteries": "none"}])
def test_the_time_limit_holds(stated):
    started = time.process_time()
    assert solved("talent", stated, time_limit=0.4).status == "stopped"
    assert time.process_time() - started < 2


def test_sure_pay_where_lotteries_would_screen_by_risk_aversion():
    # One schedule for both, paying 0, 0 and 4, has both take most care and is worth 3545.2.
    document = {
        "grids": {
            "compensation": {"c": {"min": 0, "max": 20, "continuous": True}},
            "output": {"q": [0, 1000, 2500]},
            "action": {"cost": [0, 0.1, 0.35]},
            "type": {"y": [0, 5]},
        },
        "utility": {"agent": "2 * sqrt(c + y) - cost", "principal": "q - c"},
        "technology": {"table": np.repeat(CHANCES, 2, axis=0).tolist()},
        "formulation": {"reservation_utility": 1.5, "lotteries": "none"},
    }
    result = solved(document, {"solver.hybrid.starts": 2})
    assert result.status in ("optimal", "feasible") and result.objective > 3545


def test_a_vanishing_chance_of_ruin_is_kept():
    # A recommendation with a mass of 1e-17 deters a liar, since utility falls to −5e15.
    stated = SMALL | {"utility.agent": "crra(c + 1e-8, 3) - 1.5 * a^2", "c.points": 41}
    assert optimum("talent", stated) == approx(optimum("talent", stated, "lp"), abs=1e-8)


def test_a_node_is_split_before_its_last_digits_are_known():
    done = work("talent", {"c.continuous": True, "formulation.lotteries": "none"})
    assert done["node"] > 10 and done["round"] < 6 * done["node"]


def test_atoms_reach_the_rows_through_their_cells_mean():
    assert work("talent", SMALL)["shared curve"] == 1
    assert work("talent", SMALL | {"utility.agent": "c^talent - a^2"})["shared curve"] == 0
