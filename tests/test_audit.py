"""A contract is trusted only as far as the audit goes, so the audit must catch every damage."""

import copy
import json

import numpy as np
import pytest

import mhsolve
from mhsolve.certificate.lottery import certify
from mhsolve.models.base import choice_space
from mhsolve.models.moral_hazard.plain import MoralHazard
from mhsolve.program.solution import Solution
from mhsolve.solvers.backends.highs import Highs
from mhsolve.solvers.decomposition.method import DantzigWolfe
from mhsolve.watch import Watch
from tests.support import cli, example, solved


def verified(tmp_path, name, saved, *settings):
    (path := tmp_path / "saved.json").write_text(json.dumps(saved))
    return cli("verify", example(name), path, *settings)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("karaivanov", []),
        ("two-tasks", []),
        ("textbook", []),
        ("monopoly", []),
        ("clubs", []),
        ("repeated", ["--set", "w.points=12"]),
        ("repeated", ["--set", "w={min=0,max=22,points=12}", "--set", "formulation.periods=6"]),
        ("executive", ["--set", "a.points=6", "--set", "q.points=9"]),
    ],
)
def test_a_saved_result_verifies_unless_its_value_is_inflated(tmp_path, name, settings):
    saved = cli("run", example(name), "--format", "json", *settings).json()
    assert verified(tmp_path, name, saved, *settings).code == 0
    saved["objective"] *= 1 + 1e-6
    run = verified(tmp_path, name, saved, *settings)
    assert run.code == 1 and "claimed" in run.err


def set_pay(row, pay):
    row["at"]["w"] = pay


DAMAGES = {
    "by deviating to e = 3": lambda rows: (set_pay(rows[0], 1.0001), set_pay(rows[1], 4)),
    "participation constraint is missed": lambda rows: set_pay(rows[0], 0.999),
    "outside its range": lambda rows: set_pay(rows[1], 11),
    "do not sum to 1": lambda rows: rows.pop(0),
    "do not add up": lambda rows: [row.update(probability=row["probability"] / 2) for row in rows],
    "not what the technology": lambda rows: [row.update(probability=0.5) for row in rows],
}


@pytest.mark.parametrize("fault", DAMAGES)
def test_damage_to_a_contract_is_named(tmp_path, fault):
    rows = solved("textbook").to_dict()["contract"]
    DAMAGES[fault](rows)
    run = verified(tmp_path, "textbook", rows)
    assert run.code == 1 and fault in run.err


def test_a_hand_written_contract(tmp_path):
    rows = [
        {"at": {"e": 1, "q": 0, "w": 1}, "probability": 1 / 3},
        {"at": {"e": 1, "q": 10, "w": 4}, "probability": 2 / 3},
    ]
    run = verified(tmp_path, "textbook", rows, "--format", "json")
    assert run.json()["valid"] and run.json()["objective"] == pytest.approx(11 / 3)


def test_a_violation_in_tiny_units_is_still_caught(tmp_path):
    rows = solved("dollars").to_dict()["contract"]
    for row in rows:
        row["at"]["c"] = 3e6
    run = verified(tmp_path, "dollars", rows)
    assert run.code == 1 and "deviating" in run.err


def test_a_lie_that_pays_is_named(tmp_path):
    rows = solved("monopoly").to_dict()["contract"]
    rows[1]["at"]["price"] = 9
    run = verified(tmp_path, "monopoly", rows)
    assert run.code == 1 and "type high gains 1 by claiming to be low" in run.err


def test_a_broken_promise_is_caught(tmp_path):
    saved = solved("repeated", {"w.points": 12}).to_dict()
    damaged = copy.deepcopy(saved)
    damaged["policy"][5]["contract"] = saved["policy"][4]["contract"]
    run = verified(tmp_path, "repeated", damaged, "--set", "w.points=12")
    assert run.code == 1 and "at the promise" in run.err


@pytest.mark.parametrize("saved", ["not json", "[]", "[1]", '{"contract": [{}]}', '{"format": 9}'])
def test_an_unreadable_result_is_bad_input(tmp_path, saved):
    (path := tmp_path / "saved.json").write_text(saved)
    run = cli("verify", example("textbook"), path)
    assert run.code == 2 and run.err.startswith(str(path))


def test_a_sound_but_inferior_contract_is_only_feasible():
    def solve(level):
        problem = mhsolve.load(example("karaivanov"), {"formulation.reservation_utility": level})
        program = MoralHazard(problem, choice_space(problem, "grid")).program
        return program, DantzigWolfe(program, problem.solver, Watch()).solve(program)

    with np.errstate(all="ignore"):
        (program, best), (harder, generous) = solve(3), solve(3.001)
        mixed = Solution(generous.contracts, generous.masses, best.multipliers)
        assert certify(program, best, 1e-9).status == "optimal"
        assert certify(program, mixed, 1e-9).status == "feasible"
        assert certify(harder, best, 1e-9).status == "approximate"


def test_a_solver_that_wrongly_reports_infeasibility_is_not_believed(monkeypatch):
    monkeypatch.setattr(Highs, "run", lambda self: False)
    with pytest.raises(mhsolve.SolverError):
        solved("karaivanov", method="lp")
