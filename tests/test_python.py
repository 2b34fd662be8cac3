"""What a notebook or a script can do, and that it leaves the user's own settings alone."""

import json
import os
import pickle
import subprocess
import sys

import matplotlib
import pytest
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import mhsolve
from mhsolve.sweeping import cluster, worker
from mhsolve.sweeping.running import make_job
from tests.support import cli, example, solved

TEXTBOOK = example("textbook")
SHIRKED = [
    {"at": {"e": 1, "q": 0, "w": 1}, "probability": 1 / 3},
    {"at": {"e": 1, "q": 10, "w": 3}, "probability": 2 / 3},
]


@pytest.fixture(scope="module")
def problem():
    return mhsolve.load(TEXTBOOK)


@pytest.fixture(scope="module")
def result(problem):
    return mhsolve.solve(problem)


def test_check_is_the_command(problem):
    found = mhsolve.check(problem)
    assert found.to_dict() == cli("check", TEXTBOOK, "--format", "json").json()
    assert f"{found}\n" == f"{found!r}\n" == cli("check", TEXTBOOK).out
    assert found.auto == found["auto"] and "auto" in dir(found)
    assert "<table>" in found._repr_html_()


def test_compare_takes_methods_or_regimes(problem):
    methods = mhsolve.compare(problem, ["dw", "hybrid"])
    assert methods and [row["objective"] for row in methods.results] == approx([11 / 3] * 2)
    regimes = mhsolve.compare(problem, regimes=True)
    assert regimes.to_dict()["regimes"][0]["objective"] == approx(35 / 9)
    assert "first best" in str(pickle.loads(pickle.dumps(regimes)))
    with pytest.raises(mhsolve.ProblemError, match="Leave one out"):
        mhsolve.compare(problem, ["dw"], regimes=True)


def test_verify_takes_a_result_in_any_form(problem, result, tmp_path):
    (path := tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    for saved in (result, result.to_dict(), result.contract, path):
        audit = mhsolve.verify(problem, saved)
        assert audit and audit.objective == approx(11 / 3)
    with pytest.raises(mhsolve.ProblemError, match="expected a Result"):
        mhsolve.verify(problem, 3)


def test_an_invalid_contract_is_false_and_shows_its_faults(problem):
    audit = mhsolve.verify(problem, SHIRKED)
    assert not audit and "deviating to e = 3" in str(audit) and "e = 3" in audit._repr_html_()


def test_print_gives_the_terminal_summary(result):
    assert str(result).splitlines()[:-1] == cli("run", TEXTBOOK).out.splitlines()[:-1]
    assert "Contracts can give" in str(solved("textbook", {"formulation.reservation_utility": 9}))


def test_plot_gives_a_figure_that_a_notebook_shows(result, tmp_path):
    settings = dict(matplotlib.rcParams.copy())
    figure = result.plot()
    assert figure.axes[0].lines[0].get_xydata().ravel() == approx([0, 1, 10, 4])
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()
    assert settings == dict(matplotlib.rcParams.copy())
    with pytest.raises(mhsolve.ProblemError, match="no contract to draw"):
        solved("textbook", {"formulation.reservation_utility": 9}).plot()


def test_the_users_own_highs_may_choose_its_threads_afterwards():
    script = f"""
import highspy, mhsolve
mhsolve.solve(mhsolve.load({example("prescott")!r}, {{"a.step": 0.1}}), "lp")
highs = highspy.Highs()
highs.silent()
highs.setOptionValue("threads", 3)
highs.addVariable(obj=1)
print(highs.run().name)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "kOk\n"


def test_a_task_leaves_a_shared_worker_as_it_was(problem, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    job = pickle.dumps(make_job(problem, {"w.max": [10]}, None, None))
    with threadpool_limits(2):
        cluster._solve(job, range(1), mhsolve.__version__)
        assert threads() == {2} and os.environ["OMP_NUM_THREADS"] == "2"

        first, second = worker.one_thread(), worker.one_thread()  # two tasks that overlap
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_verify_shows_whether_the_certificate_closes_the_gap(problem, result):
    assert "Optimal     yes" in str(mhsolve.verify(problem, result))
    assert "Bound       3.666666667" in str(mhsolve.verify(problem, result))
    assert "Optimal     not checked" in str(mhsolve.verify(problem, result.contract))
