"""What is particular to each method, and how all of them stop."""

import json
import pickle
import signal
import subprocess
import sys
import tracemalloc

import pytest
from pytest import approx

import mhsolve
from mhsolve.options import METHODS
from mhsolve.watch import Watch
from tests.support import example, optimum, solved, started

# Long enough for any method that it reports progress many times over.
LONG = {"a.points": 161, "c.points": 41, "q.points": 41, "formulation.lotteries": "all"}
LONG |= {"utility.agent": "log(50 + c * (1 + a / 500)) - a^2 / 30000"}


def peak_memory(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_large_an_lp_is_refused_before_it_is_built():
    def refused():
        with pytest.raises(mhsolve.ProblemError, match="dw"):
            solved("million", {"c.points": 5000}, "lp")

    assert peak_memory(refused) < 20e6


def test_dw_forms_no_array_over_pairs_of_actions():
    assert peak_memory(lambda: optimum("prescott", {"a.points": 4000}, "dw")) < 4000**2 * 8 / 2


def test_the_lagrangians_memory_does_not_grow_with_its_iterations():
    def run(iterations):
        settings = {"solver.lagrangian.iterations": iterations, "solver.lagrangian.window": 1}
        return peak_memory(lambda: solved("prescott-lagrangian", settings | {"a.step": 0.2}))

    run(10)
    assert run(6000) < 1.5 * run(2000)


def test_a_lagrangian_that_hands_over_says_so():
    result = solved("heavy-tails", {"solver.lagrangian.iterations": 2}, "lagrangian")
    assert result.objective == approx(48.8354347) and "over to dw" in result.notes[0]
    assert result.stages[-1]["stage"] == "dw"


def test_the_hybrid_finds_an_action_that_the_coarse_grid_misses():
    coarse = {"c.points": 2}
    start, result = solved("su-judd", coarse, "lp"), solved("su-judd", coarse, "hybrid")
    assert result.objective == approx(1.8772651886, abs=1e-9)
    assert result.recommendations[0]["at"] not in [r["at"] for r in start.recommendations]
    assert result.stages[0]["objective"] == approx(start.objective)


def test_a_class_that_leaves_a_gap_is_only_feasible():
    sure = solved("random-pay", {"c.continuous": True, "formulation.lotteries": "none"})
    assert sure.status == "feasible" and sure.gap > 1e-3
    assert len(sure.contract) == 2


def test_a_method_that_solves_another_problem_says_so():
    assert "on the grid points only" in solved("textbook", method="lp").notes[0]
    assert "took c as continuous" in solved("karaivanov", method="hybrid").notes[0]


@pytest.mark.parametrize(
    ("name", "method"),
    [*(("prescott", method) for method in METHODS), ("executive", None), ("repeated", None)],
)
def test_a_time_limit_stops_every_method(name, method):
    assert solved(name, method=method, time_limit=1e-9).status == "stopped"


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_returns_the_best_so_far(method):
    with pytest.raises(mhsolve.Interrupted) as caught:
        solved("heavy-tails", LONG, method, progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert caught.value.result.status == "stopped"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_large_program_is_solved_alike_on_its_own_thread(monkeypatch):
    monkeypatch.setattr("mhsolve.solvers.backends.highs._DEAF_NONZEROS", 0)
    assert optimum("prescott", method="lp") == approx(1.8949683007, abs=1e-9)


def test_a_failure_on_another_thread_is_raised():
    with pytest.raises(ZeroDivisionError):
        Watch().wait_for(lambda: 1 / 0)


def test_ctrl_c_ends_the_command_though_highs_never_polls():
    script = """
import os, signal, threading
import highspy
from mhsolve.cli import main
from mhsolve.solvers.backends import highs

def deaf(_):
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()

highs._DEAF_NONZEROS, highspy.Highs.run = 0, deaf
signal.signal(signal.SIGINT, signal.default_int_handler)
raise SystemExit(main())
"""
    arguments = ["run", example("karaivanov"), "--method", "lp", "--format", "json"]
    with started(*arguments, command=[sys.executable, "-c", script]) as process:
        out, _ = process.communicate(timeout=60)
    assert process.returncode == 130
    assert json.loads(out)["status"] == "stopped"


def test_a_stopped_run_reports_a_contract_and_a_bound():
    result = solved("prescott", {"solver.dw.max_rounds": 1}, "dw")
    assert result.status == "stopped" and result.max_violation < 1e-9
    assert result.objective < 1.8949683007 < result.bound


def test_highs_may_already_be_running_with_more_threads():
    script = f"""
import highspy, mhsolve
highs = highspy.Highs()
highs.silent()
highs.setOptionValue("threads", 2)
highs.minimize(highs.addVariable())
print(mhsolve.solve(mhsolve.load({example("karaivanov")!r}), "lp").status)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "optimal\n"


def test_problems_and_results_can_be_pickled():
    problem = pickle.loads(pickle.dumps(mhsolve.load(example("clubs"))))
    result = mhsolve.solve(problem)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert optimum(result.problem) == result.objective


def test_multipliers_that_run_away_prove_an_action_impossible():
    """The deviations are so alike that phase one cannot tell their rows from feasible ones."""
    document = {
        "grids": {
            "compensation": {"c": {"min": 0, "max": 4}},
            "output": {"q": "0:0.75:3"},
            "action": {"a": {"min": 0, "max": 1, "points": 1281}},
        },
        "utility": {"agent": "log(0.2 + c) - 0.72 * a^2", "principal": "q - c"},
        "technology": {"density": "exp(-q / (0.3 + a))"},
        "formulation": {"lotteries": "none", "reservation_utility": -0.333, "implement": {"a": 1}},
    }
    assert solved(document, method="dw").status == "infeasible"
