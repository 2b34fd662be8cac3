"""Constraints, many types, states, continuous ranges and labels: what is read, and what is not."""

import copy
import dataclasses
import json
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from mhsolve import ProblemError, load, solve
from mhsolve.spec.overrides import parse_setting
from mhsolve.spec.result_labels import with_labels, with_numbers
from mhsolve.spec.technology import probabilities_at
from mhsolve.tools.inspection import inspect
from tests.test_spec import JUNK, slots

PACKAGE = Path(__file__).parents[1] / "mhsolve"
STATIC = {
    "parameters": {"gamma": 0.5},
    "grids": {
        "compensation": {"c": {"min": 0, "max": 3, "points": 7}},
        "output": {"q": [1, 3]},
        "action": {"a": {"min": 0.1, "max": 0.9, "points": 3}},
    },
    "utility": {"agent": "crra(c, gamma) - a^2", "principal": "q - c"},
    "technology": {"probabilities": ["1 - a", "a"]},
    "formulation": {"reservation_utility": 1},
}
TRAITS = ["grids.type.skill=[0.5, 1]", "grids.type.taste=[1, 2, 3]"]
SCREENING = ["model=screening", "technology", "grids={allocation={c=[0, 1], q=[0, 1], a=[0]}}"]
SCREENING += TRAITS
REPEATED = ["model=repeated", "formulation={discount=0.9, initial_promise=5}", "promise.w=[1, 9]"]
STATE = [*REPEATED, "state.k=[1, 3]", "transition.k=q", "formulation.initial_state.k=3"]
NAMED = [
    "a=['low', 'high']",
    "parameters={gamma=0.5, cost=[0, 'gamma']}",
    "utility.agent=c - cost[a]",
]
NAMED += ["technology.table=[[0.9, 0.1], [0.2, 0.8]]"]
DENSITY = ["q={min=0, max=10, points=20, continuous=true}", "technology.density=1"]


def read(*settings):
    """A setting without a value removes the key."""
    overrides = {}
    for name, value in (parse_setting(s) if "=" in s else (s, None) for s in settings):
        overrides.pop(name, None)  # a later setting comes last
        overrides[name] = value
    return load(STATIC, overrides)


def test_constraints():
    problem = read(
        "constraints.always.cap=c<=q/6",
        "constraints.on_average.budget=c <= 3 * gamma",
        "constraints.given_output.floor=c >= a",
        "constraints.increasing.pay=2 * c",
    )
    found = {
        (c.kind, c.name): c.formula.expr({"c": 1, "q": 3, "a": 0.25}) for c in problem.constraints
    }
    assert found == {
        ("always", "cap"): 0,
        ("on_average", "budget"): 0.5,
        ("given_output", "floor"): 0.75,
        ("increasing", "pay"): 2,
    }
    (stay,) = read(*STATE, "constraints.given_output.stay=c + w >= k").constraints
    assert stay.formula.expr.names == {"c", "w", "k"}


def test_participation_may_be_dropped():
    none = "formulation.reservation_utility=none"
    assert read(none).formulation.reservation_utility is None
    assert read(none, "parameters.none=2").formulation.reservation_utility == 2
    assert {kind.reservation_utility for kind in read(*SCREENING, none).types} == {None}


def test_type_grids():
    problem = read(
        *TRAITS,
        "parameters.power=skill * taste / 3",
        "population={mass='taste', weight='1 / skill', total=6}",
        "formulation.reservation_utility=power",
        "grids.input.k=[0.5, 1]",
        "technology.probabilities=['1 - a * power * k', 'a * power * k']",
    )
    kind = problem.types[2]
    assert (kind.name, kind.weight, kind.reservation_utility) == ("skill=0.5, taste=3", 2, 0.5)
    assert kind.parameters == {"skill": 0.5, "taste": 3, "power": 0.5}
    assert [kind.mass for kind in problem.types] == pytest.approx([0.5, 1, 1.5] * 2)
    assert problem.technology.shape == (3, 12, 2)
    assert problem.technology[1, 4:6, 1].tolist() == [0.125, 0.25]


def test_thousands_of_types_have_their_own_names():
    problem = read(*SCREENING, "skill={min=1, max=1.001, points=2000}")
    assert len({kind.name for kind in problem.types}) == 6000


def test_what_is_hidden():
    assert read().formulation.hidden == {"action", "type"}
    output = read("formulation.information=full", "formulation.hidden=['output']")
    assert output.formulation.hidden == {"output"}
    assert load(output, {"formulation.information": "full"}).formulation.hidden == set()
    assert read("formulation.hidden=[action,type]").formulation.hidden == {"action", "type"}
    bare = read("grids.action", "utility.agent=c", "technology.density=q")
    assert (bare.action.size, bare.technology.tolist()) == (1, [[[0.25, 0.75]]])


def test_states_and_endings():
    problem = read(
        *STATE,
        "technology.probabilities=['1 - a / k', 'a / k']",
        "endings.sold={when='q == 1 and c == 0', agent='k / gamma', principal=2}",
        "formulation.principal_discount=0.95",
    )
    assert problem.technology[2, :, 1] == pytest.approx([0.9, 0.3])
    assert (problem.formulation.initial_state, problem.formulation.principal_discount) == (
        {"k": 3},
        0.95,
    )
    (sold,) = problem.endings
    assert (sold.when.expr({"q": 1, "c": 0}), sold.agent.expr({"k": 3})) == (1, 6)
    shared = read(*STATE, "technology.table=[[1, 0], [0.5, 0.5], [0, 1]]")
    assert shared.technology[:, :, 1].tolist() == [[0, 0], [0.5, 0.5], [1, 1]]


def test_a_continuous_action():
    problem = read("a={min=0, max=1}", "formulation.implement.a=0.123")
    assert problem.action.grids[0].continuous and problem.formulation.implement == {"a": 0.123}
    assert probabilities_at(problem, np.array([[0.25]])).tolist() == [[[0.75, 0.25]]]
    with pytest.raises(ProblemError, match=r"-0\.5 when a = 1\.5"):
        probabilities_at(problem, np.array([[0.5], [1.5]]))


@pytest.mark.parametrize(
    ("density", "law", "error"),
    [
        ("exponential_pdf(q, a / 10)", lambda a: stats.expon(0, a / 10), 1e-13),
        ("normal_pdf(q, 4 + a, 0.05)", lambda a: stats.norm(4 + a, 0.05), 1e-13),
        ("laplace_pdf(q, 3.21 + a, 1)", lambda a: stats.laplace(3.21 + a), 1e-11),
        (
            "uniform_pdf(q, a + 0.4001, 7 * a + 1)",
            lambda a: stats.uniform(a + 0.4001, 6 * a + 0.5999),
            1e-11,
        ),
        ("gamma_pdf(q, 0.3 + a, 2)", lambda a: stats.gamma(0.3 + a, 0, 2), 1e-11),
        ("beta_pdf(q / 10, 2, 0.5 + a)", lambda a: stats.beta(2, 0.5 + a, 0, 10), 1e-7),
    ],
)
def test_a_continuous_output_has_the_integrals_of_its_density(density, law, error):
    problem = read(*DENSITY, f"technology.density={density}")
    grid = problem.output.grids[0]
    assert grid.points[:2].tolist() == [0.25, 0.75]
    for a, p in zip(problem.action.grids[0].points, problem.technology[:, 0]):
        exact = np.diff(law(a).cdf(grid.edges))
        np.testing.assert_allclose(p, exact / exact.sum(), rtol=0, atol=error)


def test_two_continuous_outputs():
    square = "{min=0, max=1, points=2, continuous=true}"
    problem = read(f"q={square}", f"grids.output.s={square}", "technology.density=q^2 + s")
    assert problem.technology[0, 0] == pytest.approx(np.array([4, 10, 10, 16]) / 40, abs=1e-14)
    assert read("q={min=0, max=1, continuous=true}", "technology.density=1").output.size == 200


@pytest.mark.parametrize(
    ("grid", "density", "says"),
    [
        ("{min=10, max=600, points=60, spacing='log'}", "lognormal_pdf(q, 4.6, 0.4)", "unevenly"),
        ("{min=0, max=10, points=201}", "exponential_pdf(q, a)", "edge of its support"),
        ("{min=-2.5, max=2.5, points=51}", "normal_pdf(q, a / 2, 1)", "about 2% of the mass"),
    ],
)
def test_a_distorted_density_is_pointed_out_and_the_remedy_works(grid, density, says):
    problem = read(f"q={grid}", f"technology.density={density}")
    assert [says in warning for warning in problem.warnings] == [True]
    remedy = {"q.max": 6, "q.min": -6} if "mass" in says else {"q.continuous": True}
    assert load(problem, remedy).warnings == ()


@pytest.mark.parametrize(
    ("grid", "density"),
    [
        ("{min=10, max=600, points=60, spacing='log'}", "q * lognormal_pdf(q, 4.6, 0.4)"),
        ("{min=0, max=1, points=5}", "1"),
        ("[6, 7, 8, 9, 10]", "0.4^(q - 6)"),
        ("{min=-6, max=7, points=27}", "normal_pdf(q, a, 1)"),
    ],
)
def test_a_sound_density_gets_no_warning(grid, density):
    assert read(f"q={grid}", f"technology.density={density}").warnings == ()


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("[1:3]", [1, 2, 3]),
        ("3:-1.5:0", [3, 1.5, 0]),
        ("linspace(0, max(gamma, 0), 3)", [0, 0.25, 0.5]),
        ("np.linspace(1, 0, 3)", [1, 0.5, 0]),
    ],
)
def test_matlab_ranges(text, points):
    problem = read(f"q={text}", f"c={text}", "technology.density=1")
    assert problem.output.grids[0].points.tolist() == points
    assert problem.choice.grids[0].points.tolist() == sorted(points)


def test_a_matlab_range_has_keys_to_set():
    assert read("c=0:1:3", "c.points=13").choice.size == 13


def test_labels_and_lists():
    problem = read(
        *NAMED,
        "formulation.implement.a=high",
        "q=['no claim', 'high']",
        "utility.principal=(q == 'no claim') + 2 * (q == a) + 4 * (a > low)",
    )
    assert problem.formulation.implement == {"a": 1}
    assert problem.agent.expr({"c": 1, "a": np.arange(2)}).tolist() == [1, 0.5]
    assert problem.principal.expr({"q": np.arange(2), "a": np.array([[0], [1]])}).tolist() == [
        [1, 0],
        [5, 6],
    ]
    descending = read("a=[0.9, 0.1]", *NAMED[1:3])
    assert descending.agent.expr({"c": 0, "a": np.array([0.1, 0.9])}).tolist() == [-0.5, 0]
    typed = read(
        "grids.type.kind=['able', 'slow']",
        "parameters.ks=[1, 4]",
        "parameters.k=ks[kind]",
        "population.mass=k",
    )
    assert [(kind.name, kind.mass) for kind in typed.types] == [("kind=able", 1), ("kind=slow", 4)]
    moody = read(
        *STATE,
        "k=['bad', 'good']",
        "transition.k=where(q > 1, good, k)",
        "formulation.initial_state.k=good",
    )
    assert moody.transition["k"].expr({"q": np.array([1, 3]), "k": 0}).tolist() == [0, 1]


def test_labels_in_results():
    problem = read(*NAMED)
    fields = {"contract": [{"at": {"a": 1.0, "c": 1.0}}], "actions": {"a": [0.0, 1.0]}}
    shown = with_labels(problem, fields | {"expected": {"a": 0.5, "c": 1.0}})
    assert shown["contract"][0]["at"] == {"a": "high", "c": 1}
    assert (shown["actions"], shown.pop("expected")) == ({"a": ["low", "high"]}, {"c": 1})
    assert with_numbers(problem, shown) == fields
    with pytest.raises(ProblemError, match="Did you mean 'high'"):
        with_numbers(problem, {"contract": [{"at": {"a": "hihg"}}]})


# Settings with a mistake; what the message says; and the settings that follow its remedy.
MISTAKES = [
    (["constraints.always.x=c"], "not a test", ["constraints.always.x=c <= q"]),
    (["constraints.always.x=c <= qq"], "Did you mean 'q'", ["constraints.always.x=c <= q"]),
    (["constraints.always=c <= q"], "always.NAME", ["constraints.always={x='c <= q'}"]),
    (["constraints.x=c <= q"], "always.x = 'c <= q'", ["constraints={always.x='c <= q'}"]),
    (["constraints.on_average.x=c < 1"], "Write <= or >=", ["constraints.on_average.x=c <= 1"]),
    (
        ["constraints.on_average.x=c == 1"],
        "two constraints",
        ["constraints.on_average={x='c <= 1', y='c >= 1'}"],
    ),
    (["constraints.on_average.x=0 <= c <= 1"], "its own line", ["constraints.on_average.x=c <= 1"]),
    (["constraints.on_average.x=E[c] <= 1"], "Leave out E[", ["constraints.on_average.x=c <= 1"]),
    (["constraints.given_output.x=c"], "sqrt(c) >= 1", ["constraints.given_output.x=sqrt(c) >= 1"]),
    (
        ["constraints.increasing.x=c > 1"],
        "where(TEST, 1, 0)",
        ["constraints.increasing.x=where(c > 1, 1, 0)"],
    ),
    (
        ["constraints.always.x=c <= 1", "constraints.increasing.x=c"],
        "Rename",
        ["constraints.increasing={y='c'}"],
    ),
    (
        [*SCREENING, "constraints.increasing.x=c"],
        "Use `always`",
        ["constraints={always.x='c <= q'}"],
    ),
    ([*SCREENING, "formulation.hidden=['output']"], '["type"]', ["formulation.hidden=['type']"]),
    (
        ["formulation={hidden=[], information='full', objective='agent'}"],
        "Remove one",
        ["formulation.information"],
    ),
    (["formulation.hidden=['actions']"], "'action'", ["formulation.hidden=['action']"]),
    (
        ["formulation.reservation_utility=none", "formulation.binding=true"],
        "Remove one",
        ["formulation.binding"],
    ),
    ([*TRAITS, "types={low={}}"], "Keep just one", ["types"]),
    (
        [*TRAITS, "population.mass=skill - 1"],
        "'skill=0.5, taste=1' is -0.5",
        ["population.mass=0.5"],
    ),
    ([*TRAITS, "population.mass=0"], "every mass is 0", ["population.mass=skill"]),
    ([*TRAITS, "population.mass=1 / (taste - 2)"], "infinite at taste = 2", ["population.mass=1"]),
    (
        [*TRAITS, "skill={min=0, max=1, points=1e12}"],
        "types are past the limit",
        ["skill.points=9"],
    ),
    ([*TRAITS, "skill={min=0, max=1}"], "give points or step", ["skill.points=9"]),
    (["population.total=1"], "type.skill = [1, 2]", ["grids.type.skill=[1, 2]"]),
    (STATE[:-1], "initial_state = { k = 1 }", ["formulation.initial_state={ k = 1 }"]),
    ([*STATE, "transition"], 'k = "k"', ["transition.k=k"]),
    ([*STATE, "formulation.initial_state.k=2"], "1 and 3", ["formulation.initial_state.k=1"]),
    ([*STATE, "transition.k=1 + 2 * (a > 0.5)"], "a hidden action", ["transition.k=q"]),
    (
        [*STATE, "formulation.hidden=['output']"],
        "Add a compensation variable",
        ["compensation.n=[1, 3]", "transition.k=n"],
    ),
    (
        [*REPEATED, "endings.x={when='a > 0.5', agent=0, principal=0}"],
        "a hidden action",
        ["endings.x.when=q > 1"],
    ),
    ([*REPEATED, "endings.x={when='q > 1', agent=0}"], "principal = 0", ["endings.x.principal=0"]),
    ([*REPEATED, "a.continuous=true"], "leave out continuous", ["a.continuous"]),
    (
        ["a.continuous=true", "technology.table=[[1, 0], [1, 0], [0, 1]]"],
        "as at a = 0.3",
        ["a=[0.1, 0.5, 0.9]"],
    ),
    (
        [
            "a.continuous=true",
            "technology.probabilities=['1 - a', 'a + 0 * log(abs(a - 0.3) - 0.01)']",
        ],
        "undefined when a = 0.29",
        ["a.min=0.4"],
    ),
    (
        ["a.continuous=true", "formulation.implement.a=1"],
        "from 0.1 to 0.9",
        ["formulation.implement.a=0.9"],
    ),
    (DENSITY[:1], "must be a density", DENSITY[1:]),
    ([*DENSITY, "technology.density=1 / q"], "around q = 0.25 is infinite", ["q.min=0.1"]),
    (["c.points=1e8"], "leave out points", ["c.points"]),
    (["c=0..3"], '"linspace(0, 1, 11)"', ["c=linspace(0, 1, 11)"]),
    (
        [*NAMED, "utility.agent=c - a"],
        "where(a == low, 0, 1)",
        ["utility.agent=c - where(a == low, 0, 1)"],
    ),
    (
        [*NAMED, "utility.agent=c - (a == 1)"],
        "has labels (low, high)",
        ["utility.agent=c - cost[a]"],
    ),
    ([*NAMED, "utility.agent=c - high"], "NAME[a]", ["utility.agent=c - cost[a]"]),
    ([*NAMED, "utility.agent=c - cost"], "cost[VARIABLE]", ["utility.agent=c - cost[a]"]),
    ([*NAMED, "parameters.cost=[0, 1, 2]"], "3 entries, but a has 2", ["parameters.cost=[0, 1]"]),
    ([*NAMED, "formulation.implement.a=1"], "low, high", ["formulation.implement.a=low"]),
    (
        ["technology.table=[[9, 1], [5, 5], [2, 6]]"],
        "divide each row",
        ["technology.table=[['9/10', '1/10'], [0.5, 0.5], ['2/8', '6/8']]"],
    ),
]


@pytest.mark.parametrize(("mistake", "says", "remedy"), MISTAKES, ids=[m[0][-1] for m in MISTAKES])
def test_a_mistake_gets_one_message_whose_remedy_works(mistake, says, remedy):
    with pytest.raises(ProblemError) as caught:
        read(*mistake)
    assert [says in str(fault) for fault in caught.value.faults] == [True], caught.value
    read(*mistake, *remedy)


@pytest.mark.parametrize("grid", ["linspace(0,1,11)", "0:.1:1", "[0:0.1:1]", "0:1/10:1"])
def test_a_corrected_line_can_be_used(tmp_path, grid):
    text = (PACKAGE.parent / "problems" / "karaivanov.toml").read_text(encoding="utf-8")
    line = next(line for line in text.splitlines() if line.startswith("compensation.c"))
    (tmp_path / "p.toml").write_text(text.replace(line, f"compensation.c = {grid}"), "utf-8")
    with pytest.raises(ProblemError) as caught:
        load(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(text.replace(line, caught.value.faults[0].excerpt), "utf-8")
    assert load(tmp_path / "p.toml").choice.grids[0].points.tolist() == [i / 10 for i in range(11)]


def test_the_value_with_named_actions():
    """The value is from a plain LP."""
    problem = read(
        "grids={compensation.c='linspace(0.5, 10, 20)', output.y='2:4:10'}",
        "action.care=['low', 'high']",
        "parameters={cost=[0, 0.02]}",
        "utility={agent='crra(c, 2) - cost[care]', principal='y - c'}",
        "technology.table=[[0.4, 0.4, 0.2], [0.1, 0.3, 0.6]]",
        "formulation={objective='agent'}",
    )
    assert solve(problem).objective == pytest.approx(-0.1470611440, abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        [*STATE, "endings.x={when='q > 1', agent='k', principal=0}", "constraints.always.x=c <= w"],
        [*NAMED, *TRAITS, "population={mass='skill', total=1}", "formulation.hidden=['type']"],
        [*DENSITY, "a='0:0.5:1'", "population.table={name=['x', 'y'], t=[1, 2], r=['n', 's']}"],
    ],
)
def test_junk_in_the_additions_is_read_or_refused(settings):
    rng, clean = random.Random(7), read(*settings)
    junk = [*JUNK, ["a", "b"], "cost[a]", "1:3", "low", {"columns": ["a"], "data": [[1]]}, "t.xlsx"]
    for _ in range(250):
        document = clean.to_dict()
        for holder, key in rng.sample(list(slots(document)), rng.randint(1, 2)):
            holder[key] = rng.choice(junk)
        try:
            json.dumps(load(document).document, allow_nan=False)
        except ProblemError as error:
            assert error.faults


def test_parameters_can_be_read_but_not_changed():
    problem = read()
    for same in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert json.loads(json.dumps(same.parameters)) == dict(same.parameters) == {"gamma": 0.5}
        with pytest.raises(TypeError, match=r"mhsolve\.load\(problem"):
            same.parameters["gamma"] = 0.3
    with pytest.raises(TypeError):
        problem.parameters.update(gamma=0.3)
    with pytest.raises(TypeError):
        dataclasses.replace(problem, parameters={"gamma": 0.3})
    assert load(problem, problem.parameters | {"gamma": 0.3}).parameters == {"gamma": 0.3}


def test_reloading_keeps_what_does_not_change():
    problem = read()
    level, gamma = (load(problem, {n: 0.25}) for n in ("formulation.reservation_utility", "gamma"))
    assert level.parameters is problem.parameters and level.formulation.reservation_utility == 0.25
    assert gamma.technology is problem.technology and gamma.choice is problem.choice
    assert gamma.principal is problem.principal and problem.to_dict() == STATIC


@pytest.mark.parametrize(
    "name", ["gamma", "top", "tilt", "last", "formulation.reservation_utility"]
)
def test_reloading_gives_what_loading_does(name):
    problem = read(
        "parameters={gamma=0.5, top=0.9, tilt=1, last=2, most='top', cost=[0, 1, 'last']}",
        *TRAITS,
        "parameters.power=skill * tilt",
        "a.max=most",
        "c={min=0, max='last', step=0.7}",
        "utility.agent=crra(c, gamma) - cost[a]",
        "technology.probabilities=['1 - a * power', 'a * power']",
    )

    def meaning(of):
        utility = of.agent.expr({"c": 2} | of.action.columns()).tolist()
        grids = [role.grids[0].points.tolist() for role in (of.action, of.choice)]
        return utility, grids, of.technology.tolist(), of.types, of.formulation, of.warnings

    again = meaning(load(problem, {name: 0.75}))
    assert again == meaning(load(problem.to_dict(), {name: 0.75})) != meaning(problem)


def test_a_table_is_not_quietly_paired_anew(tmp_path):
    (tmp_path / "t.csv").write_text("bad,good\n1,0\n0.5,0.5\n0,1")
    problem = load(STATIC, {"technology.table": tmp_path / "t.csv"})
    for overrides in ({"gamma": 0.3}, {"c.points": 3}):
        assert load(problem, overrides).warnings == problem.warnings != ()
    with pytest.raises(ProblemError, match="another order"):
        load(problem, {"q": [3, 1]})
    table = inspect(problem)["table"]
    assert table["rows"][2] == {"label": "a = 0.9", "probabilities": [0, 1]}
    assert table["columns"] == ["q = 1", "q = 3"] and "'good' as q = 3" in table["notes"][0]


@pytest.mark.parametrize(("chance", "holds"), [("0.1 + 0.8 * a", True), ("0.9 - 0.8 * a", False)])
def test_likelihood_ratios_are_judged_despite_underflow(chance, holds):
    problem = read("q=0:400", "a=0:0.01:1", f"technology.density=binomial_pmf(q, 400, {chance})")
    assert inspect(problem)["conditions"]["monotone_likelihood_ratio"]["holds"] is holds


def test_the_reader_names_no_model():
    from mhsolve.models import MODELS

    for path in [*(PACKAGE / "spec").rglob("*.py"), PACKAGE / "tools" / "inspection.py"]:
        text = path.read_text(encoding="utf-8").replace('"clubs": ()', "")  # a field of Problem
        assert not [name for name in MODELS if f'"{name}"' in text], path
