"""`verify --exact`: intervals that hold the true figures, from rows that no solver has touched."""

import json
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import mhsolve
from mhsolve.certificate import lottery
from mhsolve.certificate.exact import formulas
from mhsolve.certificate.exact.sums import Grid, Sums, Term
from mhsolve.formula.expression import apply, variable
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.space import Space
from tests.support import cli, example

X = variable("x")
TYPES = {f"t{k}": {"mass": 1, "parameters": {"kappa": k}} for k in (1, 1.5)}
LINES = {"always": "c <= q", "on_average": "c <= 0.5", "given_output": "c >= 0.1"}
LINES |= {"increasing": "0.2 * q - c"}
HIDDEN = {"formulation.hidden": ["action", "output"], "z.points": 3}
CASES = {
    "a planner": ("karaivanov-planner", {}),
    "one action": ("karaivanov", {"formulation.lotteries": "compensation"}),
    "constraints": ("karaivanov", {f"constraints.{k}.{k[:3]}": x for k, x in LINES.items()}),
    "hidden output": ("karaivanov", HIDDEN | {"utility.agent": "sqrt(c + q) - 0.1 * z"}),
    "lying and shirking": ("karaivanov", HIDDEN | {"utility.agent": "sqrt(c + q - 0.3 * z)"}),
    "types": ("karaivanov", {"types": TYPES, "z.points": 4}),
    "screening": ("monopoly", {"constraints.on_average.cap": "quality <= 1"}),
    "clubs": ("clubs", {}),
}


def solved_case(name, overrides):
    problem = mhsolve.load(example(name), overrides)
    return problem, mhsolve.solve(problem).to_dict()


@pytest.mark.parametrize("name", CASES)
def test_an_optimum_is_confirmed(name):
    problem, saved = solved_case(*CASES[name])
    audit = mhsolve.verify(problem, saved, exact=True)
    assert audit.exact and audit.valid and audit.optimal and not audit.notes
    assert audit.bound == pytest.approx(saved["objective"], rel=1e-11)
    assert audit.objective == pytest.approx(saved["objective"], rel=1e-14)


def test_the_bound_holds_the_optimum_to_the_last_digit():
    """Effort needs a bonus of (1/8) / (3/8), paid 3 times in 4: the value is 3/4 × (1/10 − 1/3)."""
    document = {
        "grids": {"compensation": {"c": [0, 1]}, "output": {"q": [0, 1]}, "action": {"a": [0, 1]}},
        "utility": {"agent": "c - a / 8", "principal": "q / 10 - c"},
        "technology": {"table": [[0.625, 0.375], [0.25, 0.75]]},
        "formulation": {"reservation_utility": 0, "implement": {"a": 1}},
    }
    problem = mhsolve.load(document)
    audit = mhsolve.verify(problem, mhsolve.solve(problem), exact=True)
    assert 0 <= Fraction(audit.bound) - Fraction(-7, 40) < 2e-16


def test_a_fault_in_the_bound_in_doubles_does_not_deceive_it(monkeypatch):
    problem, saved = solved_case("karaivanov", {})
    saved["certificate"]["prices"][1] += 0.5
    monkeypatch.setattr(lottery, "dual_bound", lambda *_: saved["objective"])
    assert mhsolve.verify(problem, saved).optimal
    assert mhsolve.verify(problem, saved, exact=True).optimal is False


def test_a_fault_in_the_audit_in_doubles_does_not_deceive_it(monkeypatch):
    rows = solved_case("karaivanov", {"formulation.information": "full"})[1]["contract"]
    problem = mhsolve.load(example("karaivanov"))
    monkeypatch.setattr(Obedience, "audit", lambda self, _: (np.zeros(self.count), 1.0))
    assert mhsolve.verify(problem, rows).valid
    audit = mhsolve.verify(problem, rows, exact=True)
    assert not audit.valid and "by deviating to" in audit.faults[0]


def test_a_utility_that_is_one_to_three_hundred_digits():
    utility = {"utility.agent": "1 - exp(-(300 + c - 0.3 * z))"}
    audit = mhsolve.verify(*solved_case("karaivanov-planner", utility), exact=True)
    assert audit.optimal and audit.gap < 1e-140


def test_infeasibility_is_confirmed():
    problem, saved = solved_case("karaivanov", {"formulation.reservation_utility": 99})
    with pytest.raises(mhsolve.ProblemError, match="its certificate proves"):
        mhsolve.verify(problem, saved, exact=True)
    with pytest.raises(mhsolve.ProblemError, match="no proof"):
        mhsolve.verify(mhsolve.load(example("karaivanov")), saved, exact=True)


@pytest.mark.parametrize(
    ("name", "setting", "why"),
    [
        ("karaivanov", "c.continuous=true", "c may take any value"),
        ("karaivanov", "utility.principal=q - erf(c)", "no interval form of erfc"),
        ("repeated", "w.points=3", "only for static problems"),
    ],
)
def test_it_says_why_it_cannot_and_the_remedy_works(tmp_path, name, setting, why):
    saved = cli("run", example(name), "--set", setting, "--format", "json").json()
    (path := tmp_path / "saved.json").write_text(json.dumps(saved))
    run = cli("verify", example(name), path, "--set", setting, "--exact")
    assert run.code == 2 and why in " ".join(run.err.split())
    assert cli("verify", example(name), path, "--set", setting).code == 0


def test_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr(formulas, "_MOST_OPERATIONS", 50)
    with pytest.raises(mhsolve.ProblemError, match="more than 50 operations"):
        mhsolve.verify(*solved_case("karaivanov", {}), exact=True)


@pytest.mark.parametrize("name", ["sqrt", "exp", "expm1", "log", "log1p", "tanh"])
def test_a_function_is_enclosed_tightly(name):
    found = Sums(160, 0).value(apply(name, X / 3), {"x": 0.7}).interval
    with mpmath.workprec(400):
        true = getattr(mpmath, name)(mpmath.mpf(0.7) / 3)
        assert mpmath.mpf(found.a) <= true <= mpmath.mpf(found.b) < mpmath.mpf(found.a) + 1e-45


def test_doubles_decide_steps_and_the_edge_of_a_domain():
    """Exactly, 0.3 × 10 is below 3, and 0.1 × 10 is above 1."""
    sums = Sums(160, 0)
    assert sums.value(apply("floor", X * 10), {"x": 0.3}).interval == 3
    assert sums.value((1 - X * 10) ** 0.5, {"x": 0.1}).interval == 0


def test_doubles_spare_the_intervals_all_but_the_best_point():
    sums, points = Sums(160, 1e-16), np.linspace(0, 4, 401)
    terms = [Term(0, sums.one, apply("sqrt", X) - X, {})]
    grids = [Grid(Space.of(["x"], [points], [False]), None)]
    sums.maximum(terms, lambda _: grids)
    before = sums.operations
    assert formulas.above(sums.maximum(terms, lambda _: grids)) == 0.25
    assert sums.operations - before < 10
    grids[0] = grids[0]._replace(allowed=points >= 1)
    assert formulas.above(sums.maximum(terms, lambda _: grids)) == 0
