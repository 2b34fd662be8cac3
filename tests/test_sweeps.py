"""Sweeps give the same rows however they are run, and lose none however they are stopped."""

import contextlib
import csv
import json
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
from unittest.mock import Mock

import psutil
import pytest
from pytest import approx

import mhsolve
from mhsolve.sweeping import job
from mhsolve.sweeping.axes import matlab_doubt, parse_axes
from mhsolve.sweeping.cluster import Cluster
from mhsolve.sweeping.job import Job
from tests.support import POSIX, ROOT, cli, example, optimum, solved, started, wait_for

KARAIVANOV = example("karaivanov")
SHORT = ["sweep", KARAIVANOV, "--vary", "gamma=0.3,0.5", "--vary", "alpha=0.5:0.7:3"]
LONG = ["sweep", KARAIVANOV, "--vary", "gamma=0.1:0.9:32"]  # four runs of points
# Python runs this as it starts. It lets a test act in a worker, before each run of points.
IN_WORKERS = """
import os, pathlib, sys, time
if {{"--process-name", "distributed.cli.dask_worker"}} & set(sys.orig_argv):
    from mhsolve.sweeping.job import Job
    folder, solve, done = pathlib.Path(__file__).parent, Job.solve, []
    def solve_later(job, run):
        {}
        done.append(run)
        return solve(job, run)
    Job.solve = solve_later
"""
HOLD = """while done and (folder / "hold").exists():
            (folder / f"{os.getpid()}.held").touch()
            time.sleep(0.02)"""


def read(path):
    with open(path, newline="") as file:
        return list(map(json.loads, file) if path.suffix == ".jsonl" else csv.DictReader(file))


def untimed(rows):
    return [row | {"seconds": None} for row in rows]


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


@pytest.fixture(scope="module")
def long_rows():
    return untimed(cli(*LONG, "--jobs", 1).rows())


@pytest.fixture
def in_workers(tmp_path_factory, monkeypatch):
    def install(statement):
        folder = tmp_path_factory.mktemp("site")
        (folder / "sitecustomize.py").write_text(IN_WORKERS.format(statement))
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        return folder

    return install


@pytest.fixture
def hold(in_workers):
    """While this file exists, each worker waits in its second run: the sweep is in mid-course."""
    (file := in_workers(HOLD) / "hold").touch()
    yield file
    file.unlink(missing_ok=True)


def held(hold, count):
    """That many waiting workers."""
    wait_for(lambda: len(list(hold.parent.glob("*.held"))) >= count)
    return [psutil.Process(int(file.stem)) for file in hold.parent.glob("*.held")]


@pytest.fixture
def solves(monkeypatch):
    """The indices of the points that this process solves."""
    indices, solve = [], Job.solve
    monkeypatch.setattr(Job, "solve", lambda own, run: indices.extend(run) or solve(own, run))
    return indices


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x=0.1:0.4:4", [0.1, 0.2, 0.3, 0.4]),
        ("x=81:21:4", [81, 61, 41, 21]),
        ("x=-1/2, 1e-3, 2^3", [-0.5, 0.001, 8.0]),
        ("x=full,hidden", ["full", "hidden"]),
        ("x=[1,3],[1,4]", [[1, 3], [1, 4]]),
        ("x=max(a, b),'c, d',true", ["max(a, b)", "c, d", True]),
    ],
)
def test_axes(text, values):
    assert repr(parse_axes([text])) == repr({"x": values})


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--vary", "gama=1,2"], "Did you mean 'gamma'?"),
        (["--vary", "formulation.welth=1,2"], "Did you mean 'wealth'?"),
        (["--vary", "kappa=0:0.1:1"], "MIN:MAX:POINTS, with no step"),
        (["--vary", "kappa=0:1"], "NAME=MIN:MAX:POINTS"),
        (["--vary", "kappa=a:b:3"], "must be numbers"),
        (["--vary", "kappa=1,,2"], "NAME=V1,V2"),
        (["--vary", "kappa=1,nan"], "finite"),
        (["--vary", "gamma=1"], "varied twice"),
        (["--vary", "kappa=0:1:1e12"], "past the limit"),
        (["--vary", "kappa=0:1:200000"], "past the limit"),
        (["--vary", "kappa=1,2", "--plot", "three.png"], "one axis or two"),
        (["--jobs", "0"], "1 or more"),
        (["--resume", "--overwrite"], "Choose one"),
        (["--scheduler", " "], "address"),
    ],
)
def test_a_mistake_is_refused_before_any_file_is_made(more, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli(*SHORT, *more, "--output", "rows.csv")
    assert (run.code, os.listdir()) == (2, []) and said in run.err


@pytest.mark.parametrize(
    ("text", "matlab"),
    [
        ("kappa=0:0.5:2", [0, 0.5, 1, 1.5, 2]),
        ("kappa=1:0.5:3", [1, 1.5, 2, 2.5, 3]),
        ("kappa=0:0.25:1", [0, 0.25, 0.5, 0.75, 1]),
        ("kappa=2:2:8", [2, 4, 6, 8]),
    ],
)
def test_a_range_in_steps_is_told_what_to_write(text, matlab):
    said = cli("sweep", KARAIVANOV, "--vary", text, "--jobs", 1).err
    assert parse_axes(re.findall(r"write (\S+)\.$", said, re.M)) == {"kappa": matlab}


@pytest.mark.parametrize("text", ["x=0:1:11", "x=0.1:0.9:9", "x=0.1:0.9:10", "x=0:1:500", "x=1,2"])
def test_an_ordinary_range_raises_no_doubt(text):
    assert matlab_doubt(text) is None


@pytest.mark.parametrize("values", ["linspace(0.3, 0.5, 3)", "[0.3, 0.4, 0.5]"])
def test_a_parameters_values_may_be_written_as_in_python(values):
    rows = cli("sweep", KARAIVANOV, "--vary", f"gamma={values}", "--jobs", 1).rows()
    assert [row["gamma"] for row in rows] == ["0.3", "0.4", "0.5"]


def test_the_values_are_shown_before_the_start(tmp_path):
    said = cli(*SHORT, "--jobs", 1, "--output", tmp_path / "rows.csv").err
    assert said.startswith("gamma takes 2 values: 0.3, 0.5\nalpha takes 3 values: 0.5, 0.6, 0.7\n")


def test_small_programs_are_solved_in_runs_that_match_single_solves(monkeypatch):
    lengths, solve_many = [], job.solve_many

    def counting(problems, *more, **options):
        lengths.append(len(problems))
        return solve_many(problems, *more, **options)

    monkeypatch.setattr(job, "solve_many", counting)
    levels = [1 + i / 4 for i in range(15)] + ["nonsense"]
    vary = {"gamma": [0.3, 0.5], "formulation.reservation_utility": levels}
    rows = mhsolve.sweep(mhsolve.load(KARAIVANOV), vary, jobs=1)
    assert lengths == [8, 7, 8, 7] and [row["status"] for row in rows[15::16]] == ["invalid"] * 2
    for row in rows[:15] + rows[16:31]:
        alone = solved("karaivanov", {name: row[name] for name in vary})
        assert (row["status"], row["objective"]) == (alone.status, approx(alone.objective))


def test_rows_are_in_grid_order_and_match_single_runs():
    run = cli(*SHORT, "--jobs", 2)
    points = [(gamma, alpha) for gamma in (0.3, 0.5) for alpha in (0.5, 0.6, 0.7)]
    assert (run.code, run.err) == (0, "")
    assert [(float(row["gamma"]), float(row["alpha"])) for row in run.rows()] == points
    assert [float(row["objective"]) for row in run.rows()] == [
        optimum("karaivanov", {"gamma": gamma, "alpha": alpha}) for gamma, alpha in points
    ]


@pytest.mark.parametrize(
    ("name", "vary", "column", "value"),
    [
        ("textbook", {"formulation.reservation_utility": [0]}, "expected.w", 3),
        ("clubs", {"capital": [0.6]}, "formed", "idle + self_employed + supervised"),
        ("monopoly", {"types.low.mass": [0.5]}, "types.high.expected.quality", 3),
        ("repeated", {"w.points": [12]}, "value_error", 0),
        ("executive", {"a.points": [5], "q.points": [9]}, "terms.salary", 0),
    ],
)
def test_each_model_has_its_own_figures(name, vary, column, value):
    (row,) = mhsolve.sweep(mhsolve.load(example(name)), vary, jobs=1)
    assert row[column] == approx(value, abs=1e-7)


def test_csv_tables_on_an_axis_are_read_beside_the_problem(tmp_path):
    shutil.copy(example("moving-support"), tmp_path / "problem.toml")
    (tmp_path / "a.csv").write_text("0.4,0.4,0.2\n0,0.5,0.5\n")
    (tmp_path / "b.csv").write_text("1,0,0\n0,0,1\n")
    run = cli(
        "sweep", tmp_path / "problem.toml", "--vary", "technology.table=a.csv,b.csv", "--jobs", 1
    )
    assert [float(row["objective"]) for row in run.rows()] == approx([12.75, 17.75])


def test_a_parameter_named_like_a_column_keeps_its_own():
    problem = mhsolve.load(KARAIVANOV, {"parameters.gap": 1, "kappa": "gap"})
    (row,) = mhsolve.sweep(problem, {"gap": [2]}, jobs=1)
    assert row["at.gap"] == 2 and row["gap"] < 1e-9


@pytest.mark.parametrize(
    ("more", "statuses", "code"),
    [
        (["--vary", "formulation.reservation_utility=9,1"], ["infeasible", "optimal"], 0),
        (["--vary", "alpha=-1,0.7"], ["invalid", "optimal"], 2),
        (["--vary", "solver.time_limit=1e-9,100"], ["stopped", "optimal"], 4),
    ],
)
def test_a_bad_point_is_a_row_with_its_reason(more, statuses, code):
    run = cli("sweep", KARAIVANOV, *more, "--jobs", 1)
    assert (run.code, [row["status"] for row in run.rows()]) == (code, statuses)
    assert run.rows()[0]["message"]


def test_failed_points_are_rows_and_are_tried_again(tmp_path, monkeypatch):
    arguments = [*SHORT, "--jobs", 1, "--output", tmp_path / "rows.csv"]
    with monkeypatch.context() as patch:
        patch.setattr("mhsolve.solving.plan", lambda *_, **__: 1 / 0)
        assert cli(*arguments).code == 1
    assert {row["status"] for row in read(tmp_path / "rows.csv")} == {"failed"}
    assert cli(*arguments, "--resume").code == 0
    assert [row["status"] for row in read(tmp_path / "rows.csv")] == ["optimal"] * 6


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl"])
def test_resuming_from_any_cut_solves_only_what_is_missing(name, tmp_path, solves):
    arguments = [*SHORT, "--jobs", 1, "--output", path := tmp_path / name]
    cli(*arguments)
    whole, rows = path.read_bytes(), read(path)
    ends = [match.start() for match in re.finditer(b"\n", whole)]
    for cut in [0, 3, *(end + by for end in ends[:3] + ends[-1:] for by in (-60, -1, 0, 1))]:
        path.write_bytes(whole[:cut])
        solves.clear()
        assert cli(*arguments, "--resume").code == 0
        assert solves == [index for index, end in enumerate(ends[-6:]) if end > cut]
        assert untimed(read(path)) == untimed(rows)


@pytest.mark.parametrize("name", ["sweep-1.csv", "sweep-1.jsonl"])
def test_files_of_the_first_format_still_resume(name, tmp_path, solves):
    saved = ROOT / "tests" / "released"
    (tmp_path / name).write_bytes((saved / name).read_bytes())
    problem = mhsolve.load(saved / "problem-1.toml")
    rows = mhsolve.sweep(
        problem, {"gamma": [0.3, 0.5, 0.7]}, jobs=1, output=tmp_path / name, resume=True
    )
    assert solves == [1] and [row["status"] for row in rows] == ["optimal"] * 3


def test_a_file_resaved_on_windows_resumes(tmp_path, solves):
    arguments = [*SHORT, "--jobs", 1, "--output", path := tmp_path / "rows.csv"]
    cli(*arguments)
    whole = path.read_bytes()
    path.write_bytes(b"\xef\xbb\xbf" + whole.replace(b"\n", b"\r\n") + b"\r\n")
    assert cli(*arguments, "--resume").code == 0
    assert len(solves) == 6 and path.read_bytes() == whole


@pytest.mark.parametrize(
    ("more", "change", "said"),
    [
        ([], str, "--resume"),
        (["--resume", "--set", "kappa=2"], str, "another problem"),
        (["--resume", "--vary", "kappa=1"], str, "another problem"),
        (["--resume", "--format", "json"], str, "not a sweep file"),
        (["--resume"], lambda _: "my notes", "not a sweep file"),
        (["--resume"], lambda text: text.replace("optimal,", "", 1), "line 2 is damaged"),
        (["--resume"], lambda text: text.replace(",v1-", ",v2-"), "Upgrade"),
    ],
)
def test_a_file_that_is_not_this_sweeps_is_left_alone(more, change, said, tmp_path):
    arguments = [*SHORT, "--jobs", 1, "--output", path := tmp_path / "rows.csv"]
    cli(*arguments)
    path.write_text(before := change(path.read_text()))
    run = cli(*arguments, *more)
    assert (run.code, path.read_text()) == (2, before) and said in run.err
    assert cli(*arguments, "--overwrite").code == 0 and len(read(path)) == 6


def ctrl_c(process):
    """As a terminal sends it: to the workers too."""
    os.killpg(process.pid, signal.SIGINT)


@pytest.mark.parametrize(
    ("stop", "codes"), [pytest.param(ctrl_c, [130], marks=POSIX), (subprocess.Popen.kill, [-9, 1])]
)
def test_nothing_is_lost_when_the_sweep_is_stopped(stop, codes, tmp_path, long_rows, hold, solves):
    arguments = [*LONG, "--output", path := tmp_path / "rows.csv"]
    with started(*arguments, "--jobs", 2, start_new_session=True) as process:
        held(hold, 2)
        wait_for(lambda: lines_in(path) == 17)
        stop(process)
        assert "Traceback" not in process.communicate(timeout=60)[1]  # the workers must end too
    assert process.returncode in codes
    assert cli(*arguments, "--jobs", 1, "--resume").code == 0
    assert solves == list(range(16, 32)) and untimed(read(path)) == long_rows
    assert os.listdir(tmp_path) == ["rows.csv"]


def test_a_dead_worker_is_replaced(tmp_path, long_rows, hold):
    with started(*LONG, "--jobs", 2, "--output", path := tmp_path / "rows.csv") as process:
        held(hold, 1)[0].kill()
        hold.unlink()
        assert process.wait() == 0
    assert untimed(read(path)) == long_rows


def test_a_point_that_kills_every_worker_is_a_failed_row(in_workers, monkeypatch):
    """Its run is split, and its neighbours are solved."""
    in_workers("if 2 in run: os._exit(1)")
    monkeypatch.setattr("mhsolve.sweeping.processes._ATTEMPTS", 2)
    run = cli(*LONG, "--jobs", 2)
    assert run.code == 1 and "died" in run.err
    assert [row["status"] == "failed" for row in run.rows()] == [i == 2 for i in range(32)]


def test_two_sweeps_cannot_share_a_file(tmp_path):
    arguments = ["sweep", KARAIVANOV, "--vary", "gamma=0.1:0.9:999999", "--jobs", 1]
    with started(*arguments, "--output", path := tmp_path / "rows.csv"):
        wait_for(lambda: lines_in(path) > 1)
        assert "another sweep" in cli(*arguments, "--output", path, "--overwrite").err


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "study.py").write_text(
        "import pathlib, sys\nsys.path.append(pathlib.Path('code'))\n"
        f"import mhsolve, numpy\nproblem = mhsolve.load({KARAIVANOV!r})\n"
        "print(len(mhsolve.sweep(problem, {'gamma': numpy.linspace(0.2, 0.8, 4)}, jobs=2)))"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "study.py"], text=True) == "4\n"


@contextlib.contextmanager
def cluster(folder, count):
    """A scheduler and workers on loopback, each a process of its own, in an empty folder."""
    folder.mkdir()
    quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start(kind, *more):
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}"]
        return stack.enter_context(started(*local, *more, command=command, **quiet))

    with contextlib.ExitStack() as stack:
        file = folder / "scheduler.json"
        scheduler = start("scheduler", "--port", 0, "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(count):
            start("worker", address, "--nthreads", 1, "--no-nanny")
        yield address, scheduler


def test_a_cluster_gives_the_same_rows_though_a_worker_dies(tmp_path, long_rows, hold, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "3s")
    path = tmp_path / "rows.csv"
    with cluster(tmp_path / "elsewhere", 2) as (address, scheduler):
        with started(*LONG, "--scheduler", address, "--output", path) as process:
            held(hold, 1)[0].kill()
            hold.unlink()
            assert process.wait() == 0
        assert untimed(read(path)) == long_rows

        for file in (path, *hold.parent.glob("*.held")):
            file.unlink()
        hold.touch()
        with started(*LONG, "--scheduler", address, "--output", path) as process:
            held(hold, 1)
            scheduler.kill()
            said = process.communicate()[1]
        assert process.returncode == 2 and "--resume" in said and "Traceback" not in said
    assert cli(*LONG, "--output", path, "--resume", "--jobs", 1).code == 0
    assert untimed(read(path)) == long_rows


@pytest.mark.parametrize("module", ["client", "batched", "core"])
def test_dask_logs_no_traceback_while_a_cluster_is_open(monkeypatch, module):
    monkeypatch.setattr("distributed.Client", Mock())
    log, heard = logging.getLogger(f"distributed.{module}"), Mock(level=0)
    monkeypatch.setattr(log, "handlers", [heard])
    with contextlib.closing(Cluster("tcp://127.0.0.1:1")):
        log.error("hidden", exc_info=OSError())
        log.error("plain")
    log.error("after", exc_info=OSError())
    assert [call.args[0].msg for call in heard.handle.call_args_list] == ["plain", "after"]


def test_any_key_that_takes_one_number_may_have_linspace_or_a_list():
    axes = parse_axes(
        ["'c.points=linspace(10,20,3)'", "z.max=[0.8,0.9]", "grids.output.step=[1,2]"]
    )
    assert list(axes.values()) == [[10, 15, 20], [0.8, 0.9], [[1, 2]]]
