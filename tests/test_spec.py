"""Documents to problems: what each table means, and how each mistake is reported."""

import copy
import dataclasses
import json
import pickle
import random
import subprocess
import sys
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from mhsolve.errors import ProblemError
from mhsolve.formula.expression import Expr
from mhsolve.models.moral_hazard import keys
from mhsolve.report.toml import toml_text
from mhsolve.spec.loader import load, reload
from mhsolve.spec.overrides import parse_setting
from mhsolve.tools.first_best import first_best

PROBLEMS = Path(__file__).parents[1] / "problems"
EXAMPLES = sorted(path.stem for path in PROBLEMS.glob("*.toml"))


def example(name, *settings):
    return load(PROBLEMS / f"{name}.toml", dict(map(parse_setting, settings)))


def pay_points(grid):
    return load(PROBLEMS / "prescott.toml", {"c": grid}).choice.grids[0].points


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_survive_json_toml_and_pickle(name):
    problem = example(name)
    assert [w for w in problem.warnings if name != "heavy-tails" or "cuts off" not in w] == []
    np.testing.assert_allclose(problem.technology.sum(axis=2), 1, atol=2e-12)
    for again in (
        load(json.loads(json.dumps(problem.to_dict(), allow_nan=False))),
        load(tomllib.loads(toml_text(problem.to_dict()))),
        pickle.loads(pickle.dumps(problem)),
        reload(problem, {}),
    ):
        assert again.document == problem.document
        assert (again.formulation, again.types) == (problem.formulation, problem.types)
        assert np.array_equal(again.technology, problem.technology)


def test_arguments_are_left_alone_and_numpy_becomes_plain():
    document = example("karaivanov").to_dict()
    before = copy.deepcopy(document)
    problem = load(document, {"gamma": np.float32(0.25), "q": np.array([1, 4]), "z": (0.1, 0.2)})
    changed = reload(problem, {"c.points": np.int64(5), "formulation.binding": np.True_})
    assert document == before
    assert (problem.choice.size, changed.choice.size) == (20, 5)
    assert json.loads(json.dumps(changed.document))["parameters"]["gamma"] == 0.25


def test_linear_points_are_the_nearest_doubles():
    rng = random.Random(3)
    for _ in range(100):
        low = round(rng.uniform(-5, 5), rng.choice([1, 3, 17])) * rng.choice([1, 1e-8, 1e22])
        high, count = low + abs(low) * rng.random() + 0.5, rng.randint(2, 40)
        a, b = Fraction(repr(low)), Fraction(repr(high))
        expected = [float(a + (b - a) * i / (count - 1)) for i in range(count)]
        assert pay_points({"min": low, "max": high, "points": count}).tolist() == expected
    assert example("prescott").action.grids[0].points[38] == 1.0


def test_other_grids():
    assert pay_points({"min": 0, "max": 1, "step": "1/3"})[-1] == 1
    assert pay_points({"min": 0, "max": 0.9, "step": "0.1 * 3"}).tolist() == [0, 0.3, 0.6, 0.9]
    assert pay_points([2, "1/2", 2]).tolist() == [0.5, 2]
    log = pay_points({"min": 0.1, "max": 7, "points": 9, "spacing": "LOG"})
    assert np.array_equal(log, np.geomspace(0.1, 7, 9))
    assert example("karaivanov", "q=[3, 1]").output.grids[0].points.tolist() == [3, 1]
    single = example("textbook", "w.min=10").choice.grids[0]
    assert (single.points.tolist(), single.is_range, single.continuous) == ([10], False, False)
    assert example("textbook").choice.grids[0].continuous
    assert not example("textbook", "w.points=5").choice.grids[0].continuous


def test_settings():
    problem = example(
        "prescott",
        "a.points=39",
        "formulation.implement.a=0.1 + 0.2",
        "formulation.information=Full",
        "solver.lagrangian.raw=True",
        "solver.lagrangian.iterations=0.1 * 3 * 1000",
        "technology.density=q^a",
    )
    assert problem.action.size == 39
    assert problem.formulation.implement == {"a": 0.3}
    assert problem.formulation.information == "full"
    assert (problem.solver.lagrangian.raw, problem.solver.lagrangian.iterations) == (True, 300)
    assert list(problem.document["technology"]) == ["density"]
    assert reload(problem, {"formulation.implement": None}).formulation.implement == {}


def test_parameters_come_in_any_order():
    problem = example("karaivanov", "gamma=delta / 2", "delta=alpha - 0.2")
    assert problem.parameters["gamma"] == pytest.approx(0.25)
    assert problem.agent.expr.names == {"c", "z"}


def test_parameters_that_differ_by_type():
    problem = example(
        "monopoly",
        "parameters={theta = 1, taste = 'scale * theta', scale = 2}",
        "types.low.parameters={}",
        "utility.agent=scale * taste * quality - price",
        "formulation.reservation_utility=taste / 2",
        "types.high.reservation_utility=7",
    )
    low, high = problem.types
    assert (low.parameters, high.parameters) == ({"theta": 1, "taste": 2}, {"theta": 3, "taste": 6})
    assert (low.reservation_utility, high.reservation_utility) == (1, 7)
    assert problem.agent.expr.names == {"taste", "quality", "price"}


def test_one_period_needs_no_promises():
    problem = reload(example("repeated", "formulation.periods=1"), {"grids.promise": None})
    assert problem.promise.grids == ()


@pytest.mark.parametrize(
    ("name", "setting", "says"),
    [
        ("prescott", "c.step=0.3", "last point is 1.8"),
        ("prescott", "c=[0, 1, 1]", "more than once"),
        ("prescott", "formulation.reservation_utility=1", "not used"),
        ("million", "q.max=80", "upper end"),
        ("moving-support", "technology.table=[[0.333, 0.333, 0.333], [0, 0, 1]]", "0.999"),
        ("executive", "contract.pay.c=salary + shares * q + options", "strike"),
        ("monopoly", "parameters.theta=1", "every type"),
    ],
)
def test_warnings(name, setting, says):
    problem = example(name, setting)
    assert [says in warning for warning in problem.warnings] == [True]
    np.testing.assert_allclose(problem.technology.sum(axis=2), 1, atol=2e-12)


def test_negative_rounding_noise_is_clipped():
    problem = example("karaivanov", "technology.probabilities=['0.3 - 0.1 * 3', 1]")
    assert problem.technology.min() == 0


@pytest.mark.parametrize(
    ("name", "setting", "says"),
    [
        ("karaivanov", "gama=1", "'gamma'"),
        ("karaivanov", "parameters.gama=1", "'gamma'"),
        ("karaivanov", "reservation_utility=1", "formulation.reservation_utility"),
        ("karaivanov", "gamma", "NAME=VALUE"),
        ("karaivanov", "gamma=nan", "finite"),
        ("karaivanov", "gamma=9^9^9^9", "infinite"),
        ("karaivanov", "gamma=2 * gamma", "gamma -> gamma"),
        ("karaivanov", "gamma=c", "compensation variable"),
        ("karaivanov", "gamma=true", "found true"),
        ("karaivanov", "format=2", "later release"),
        ("karaivanov", "c.min=4", "above max"),
        ("karaivanov", "c.points=2.5", "whole number"),
        ("karaivanov", "c.points=1", "at least 2"),
        ("karaivanov", "c.pionts=5", "'points'"),
        ("karaivanov", "q.points=5", "a list"),
        ("karaivanov", "q=[1, 1]", "more than once"),
        ("repeated", "w.continuous=true", "on a grid"),
        ("karaivanov", "z.min=-1", "z = -1"),
        ("karaivanov", "grids.input.z=[1]", "already an action variable"),
        ("karaivanov", "grids.output=[1, 3]", "needs a name"),
        ("karaivanov", "technology.probabilities=['1 - c', 1]", "compensation variable"),
        ("karaivanov", "formulation.discount=0.9", "does not use"),
        ("karaivanov", "formulation.objective=agnet", "'agent'"),
        ("karaivanov", "solver.tolerance=1", "at most 0.01"),
        ("karaivanov", "solver.dw.max_round=1", "'max_rounds'"),
        ("prescott", "c.spacing=log", "zero"),
        ("prescott", "formulation.objective=principal", "reservation_utility"),
        ("prescott", "formulation.implement.a=1.11", "1.1 and 1.125"),
        ("million", "base=5000", "0 at every output"),
        ("moving-support", "technology.table=[[0.4, 0.4, 0.2], [0, 0.5, 0.4]]", "sums to 0.9"),
        ("moving-support", "technology.table=[[0.4, 0], [0.4, 0.5], [0.2, 0.5]]", "transposed"),
        ("monopoly", "theta=1", "types.low.parameters.theta"),
        ("monopoly", "types.lo.mass=1", "'low'"),
        ("monopoly", "types.low.mass=-1", "negative"),
        ("monopoly", "types.low.parameters={}", "no value for theta"),
        ("monopoly", "price.max=theta", "differs by type"),
        ("monopoly", "formulation.lotteries=action", "all, none"),
        ("clubs", "capital=-1", "negative"),
        ("clubs", "clubs.idle.only=a > 5", "nothing to do"),
        ("clubs", "clubs.idle.jobs.idle=sqrt(w)", "unknown name 'w'"),
        ("clubs", "utility.agent=c", "does not use"),
        ("repeated", "formulation.discount=1", "between 0 and 1"),
        ("repeated", "utility.agent=c + w", "promise variable"),
        ("executive", "c=[0, 500]", "range"),
        ("executive", "contract.pay.c=salary * a", "action variable"),
    ],
)
def test_one_mistake_gets_one_message(name, setting, says):
    with pytest.raises(ProblemError) as caught:
        example(name, setting)
    assert [says in str(fault) for fault in caught.value.faults] == [True]


def test_independent_mistakes_are_reported_together():
    document = example("karaivanov", "solver.method=lp").to_dict()
    document["parameter"] = document.pop("parameters")
    document["grids"]["compensation"]["c"]["min"] = 9
    document["utility"]["principal"] = "q - cost"
    document["solver"]["method"] = "fast"
    with pytest.raises(ProblemError) as caught:
        load(document)
    places = [fault.place for fault in caught.value.faults]
    assert places == ["parameter", "grids.compensation.c", "utility.principal", "solver.method"]


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


JUNK = [None, True, -1, 0, 1, 0.5, 1e308, -1e308, 5e-324, 10**400, float("nan"), 1j, b"x", "", "c"]
JUNK += [
    "a",
    "1/0",
    "clubs",
    "\0",
    "\ud800",
    [],
    [[]],
    [1e308, -1e308],
    [{}],
    {},
    {"min": 1},
    {1: 2},
]


@pytest.mark.parametrize("name", ["clubs", "executive", "monopoly", "repeated", "two-tasks"])
def test_junk_anywhere_is_read_or_refused(name):
    rng, clean = random.Random(4), example(name, "solver.lagrangian.step=1")
    for _ in range(200):
        document = clean.to_dict()
        for holder, key in rng.sample(list(slots(document)), rng.randint(1, 2)):
            if isinstance(holder, dict) and rng.random() < 0.2:
                holder[rng.choice([key + "x", "a", "min", ""])] = holder.pop(key)
            else:
                holder[key] = rng.choice(JUNK)
        try:
            json.dumps(load(document).document, allow_nan=False)
        except ProblemError as error:
            assert error.faults


PAST_LIMITS = """
import resource, sys
from mhsolve.errors import ProblemError
from mhsolve.spec.loader import load

with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
folder, huge = sys.argv[1:]
for name, overrides in [
    ("karaivanov", {"c.points": 10**11}),
    ("karaivanov", {"c.step": 1e-300}),
    ("karaivanov", {"c": range(10**30)}),
    ("karaivanov", {"gamma": "(" * 1000 + "1" + ")" * 1000}),
    ("karaivanov", {"parameters": {f"p{i}": 1 for i in range(3000)}}),
    ("million", {"q.points": 10**5, "a.points": 10**5}),
    ("million", {"technology.table": huge}),
    ("taxation", {"c.points": 10**7, "l.points": 10**7}),
    ("taxation", {"types": {f"t{i}": {} for i in range(30000)}}),
    ("repeated", {"w.points": 10**6}),
    ("repeated", {"formulation.periods": 10**9}),
    ("clubs", {"clubs.idle.jobs": {f"j{i}": "c" for i in range(50)}}),
]:
    try:
        load(f"{folder}/{name}.toml", overrides)
    except ProblemError as error:
        assert "limit" in str(error), error
    else:
        sys.exit(f"accepted {list(overrides)}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_refusals_come_before_allocation(tmp_path):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(10**9)
    subprocess.run([sys.executable, "-c", PAST_LIMITS, PROBLEMS, huge], check=True, timeout=30)


def meaning(value):
    """All that a solver can see of a problem, as data that compares."""
    if isinstance(value, Expr):
        return [(node.op, meaning(node.value)) for node in value.nodes]
    if dataclasses.is_dataclass(value):
        records = ("load_seconds", "parsed", "uses", "files", "source")
        value = {name: x for name, x in vars(value).items() if name not in records}
    if isinstance(value, dict):
        return {name: meaning(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [meaning(x) for x in value]
    return value.tobytes() if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"million"}))
def test_a_changed_parameter_gives_what_a_fresh_load_does(name):
    problem = example(name)
    for parameter, old in problem.document.get("parameters", {}).items():
        if type(old) in (int, float):
            change = {parameter: old * 1.001 or 0.001}
            try:
                fresh = load(problem.to_dict(), change)
            except ProblemError:
                with pytest.raises(ProblemError):
                    reload(problem, change)
            else:
                assert meaning(reload(problem, change)) == meaning(fresh) != meaning(problem)


def test_a_number_that_reaches_only_utilities_and_levels_has_nothing_read_again():
    problem = example("karaivanov", "parameters.U=1", "formulation.reservation_utility=2 / U")
    for change in ({"gamma": 1}, {"U": 4, "kappa": 0.5}, {"formulation.reservation_utility": 3}):
        quick = reload(problem, change)
        assert quick.parsed is problem.parsed
        assert meaning(quick) == meaning(load(problem.to_dict(), change))
    assert reload(problem, {"alpha": 0.5}).parsed is not problem.parsed
    with pytest.raises(ProblemError, match="infinite at U = 0"):
        reload(problem, {"U": 0})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("care=[low, high]", ("care", ["low", "high"])),
        ("p=[1 - max(z, 0),z,0.5]", ("p", ["1 - max(z, 0)", "z", 0.5])),
        ("'gamma=0.3'", ("gamma", 0.3)),
        ("'γ'='a'", ("'γ'", "a")),
        ("title=[a, b]", ("title", "[a, b]")),
        ("c=[0:0.5:1]", ("c", "[0:0.5:1]")),
    ],
)
def test_settings_as_shells_leave_them(typed, meant):
    assert parse_setting(typed) == meant


def test_a_problem_written_back_keeps_the_order_that_pairs_its_table():
    actions = {"z": {"min": 0, "max": 1, "points": 2}, "γ": ["low", "no care"]}
    table = [[1, 0], [0.75, 0.25], [1e-300, 1.0], [0.5, 0.5]]
    settings = {"grids.action": actions, "technology.table": table, "solver": {"lp": {}}}
    settings |= {"title": 'a "b" \\ \n\x7f 😀', "formulation.binding": True}
    problem = load(PROBLEMS / "karaivanov.toml", settings)
    again = load(tomllib.loads(toml_text(problem.to_dict())))
    assert again.action.names == ("z", "γ") and again.document == problem.document


def test_what_only_a_model_reads_follows_a_changed_parameter(monkeypatch):
    read = keys.read
    monkeypatch.setattr(keys, "read", lambda draft: read(draft) | {"own": dict(draft.parameters)})
    assert reload(example("karaivanov"), {"gamma": 0.25}).own["gamma"] == 0.25


def test_a_model_that_cannot_hide_less_has_no_first_best(monkeypatch):
    plain = dataclasses.replace(keys.KEYS, formulation=())
    monkeypatch.setattr("mhsolve.tools.first_best.keys_of", lambda _: plain)
    with pytest.raises(ProblemError, match="defines no first best"):
        first_best(example("karaivanov"))
