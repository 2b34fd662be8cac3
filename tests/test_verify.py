"""`verify` checks all that a file claims, and its optimality, without solving."""

import copy
from functools import cache

import pytest

import mhsolve
from mhsolve.solvers.backends.highs import Highs
from mhsolve.tools.verification import read_saved
from tests.support import ROOT, example

TYPES = {f"t{k}": {"mass": 1, "parameters": {"kappa": k}} for k in (1, 1.5)}
CASES = {
    "moral hazard": ("karaivanov", {"formulation.reservation_utility": 3}),
    "constraints": ("karaivanov", {"constraints.on_average.budget": "c <= 0.3"}),
    "types": ("karaivanov", {"types": TYPES, "z.points": 3}),
    "screening": ("monopoly", {"price.points": 13}),
    "clubs": ("clubs", {"c.points": 7}),
    "repeated": ("repeated", {"w.points": 3, "c.points": 6}),
}
# These tell of the run, and not of the contract. Multipliers that are changed may still bound it.
NO_CLAIMS = {"version", "title", "method", "message", "notes", "warnings", "problem", "size"}
NO_CLAIMS |= {"timings", "iterations", "stages", "certificate"}


@cache
def case(name):
    problem = mhsolve.load(example(CASES[name][0]), CASES[name][1])
    return problem, mhsolve.solve(problem).to_dict()


def entries(data, path=()):
    """Every number, word and truth value, with its path. A list stands for itself by its last."""
    if isinstance(data, dict):
        for key, entry in data.items():
            yield from entries(entry, (*path, key))
    elif isinstance(data, list):
        yield from entries(data[-1], (*path, -1)) if data else ()
    elif data is not None:
        yield path, data


def changed(data, path, value):
    if not path:
        return value
    data = copy.copy(data)
    data[path[0]] = changed(data[path[0]], path[1:], value)
    return data


def is_caught(problem, saved, field):
    try:
        audit = mhsolve.verify(problem, saved)
    except mhsolve.ProblemError:
        return True
    return not audit.valid or (field == "objective_scale" and field in audit.unchecked)


@pytest.mark.parametrize("name", CASES)
def test_a_result_is_shown_optimal_without_solving(name, monkeypatch):
    problem, saved = case(name)
    monkeypatch.setattr(Highs, "__init__", None)
    audit = mhsolve.verify(problem, saved)
    assert (audit.valid, audit.optimal, audit.unchecked) == (True, True, [])
    assert audit.bound == pytest.approx(saved["bound"], rel=1e-12) and audit.gap < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_a_change_to_any_claim_is_caught(name):
    problem, saved = case(name)
    passed = []
    for path, old in entries({k: x for k, x in saved.items() if k not in NO_CLAIMS}):
        new = not old if isinstance(old, bool) else "x" if isinstance(old, str) else old + 0.01
        if not is_caught(problem, changed(saved, path, new), path[0]):
            passed.append(path)
    assert passed == []


@pytest.mark.parametrize("name", ["moral hazard", "screening", "clubs"])
def test_wrong_prices_leave_a_contract_valid_but_not_shown_optimal(name):
    problem, saved = case(name)
    prices = saved["certificate"]["prices"]
    audit = mhsolve.verify(problem, changed(saved, ("certificate", "prices", 1), prices[1] + 0.5))
    assert audit.valid and audit.optimal is False and audit.bound > saved["bound"] + 1e-4
    assert "multipliers" in audit.unchecked


@pytest.mark.parametrize("junk", ["x", [], [-1], [1], [1e9], None])
@pytest.mark.parametrize("key", ["prices", "blocks", "rows", "multipliers"])
def test_a_damaged_certificate_shows_nothing(key, junk):
    problem, saved = case("moral hazard")
    audit = mhsolve.verify(problem, changed(saved, ("certificate", key), junk))
    assert audit.valid and audit.optimal is False


def test_the_best_block_cannot_be_waved_away_as_impossible():
    problem, saved = case("moral hazard")
    worse = mhsolve.load(problem, {"formulation.implement.z": 1e-8})
    claim = mhsolve.solve(worse).to_dict()
    claim["certificate"]["impossible"] = list(range(1, 10))
    audit = mhsolve.verify(problem, claim)
    assert audit.optimal is False and audit.bound >= saved["objective"]


def test_a_contract_without_a_certificate_is_not_judged_for_optimality():
    problem, saved = case("moral hazard")
    audit = mhsolve.verify(problem, saved["contract"])
    assert (audit.valid, audit.optimal, audit.bound, audit.gap) == (True, None, None, None)


def test_pay_at_which_the_objective_is_undefined_is_named():
    problem, saved = case("clubs")
    audit = mhsolve.verify(problem, changed(saved, ("clubs", 0, "contract", 0, "at", "c"), -1))
    assert "the objective is undefined at this contract" in audit.faults


def test_a_result_of_another_problem_is_told_so():
    other = mhsolve.load(example("karaivanov"), {"formulation.reservation_utility": 3.1})
    audit = mhsolve.verify(other, case("moral hazard")[1])
    assert not audit.valid and "solved with other [formulation]" in audit.notes[-1]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "released").glob("result-1*.json")), ids=lambda path: path.stem
)
def test_a_released_result_still_verifies(path):
    saved = read_saved(path)
    audit = mhsolve.verify(mhsolve.load(saved["problem"]), path)
    assert audit.valid and audit.optimal is (True if "certificate" in saved else None)
    assert audit.objective == pytest.approx(saved["objective"], rel=1e-9)
