"""The command line: formats, exit codes, pipes and files."""

import json
import os
import signal
import subprocess
import sys
import tomllib

import highspy
import pytest
from pytest import approx

import mhsolve
from mhsolve.cli import app, shortcut
from mhsolve.report.data import csv_line
from tests.support import COMMAND, ROOT, cli, example, optimum, solved, started
from tests.test_methods import LONG

KARAIVANOV = example("karaivanov")
SMALL = {
    "karaivanov": [],
    "two-tasks": [],
    "monopoly": [],
    "clubs": [],
    "repeated": ["--set", "w.points=12"],
    "executive": ["--set", "a.points=6", "--set", "q.points=9"],
}


def never(*_, **__):
    raise AssertionError("this should not have been called")


@pytest.mark.parametrize("name", SMALL)
def test_every_model_in_every_format(name):
    def run(form):
        done = cli("run", example(name), "--format", form, *SMALL[name])
        assert done.code == 0
        return done

    result = json.loads(run("json").out, parse_constant=never)
    assert [float(row["probability"]) for row in run("csv").rows()] == [
        row["probability"] for row in result["contract"]
    ]
    table, latex = run("table").out, run("latex").out
    assert f"{result['objective']:.10g}" in table and "\x1b" not in table
    assert max(map(len, table.splitlines())) <= 80
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") > 1


def test_the_json_has_the_released_fields():
    released = """format version title model method status message objective bound gap max_violation
        objective_scale bound_kind continuous contract agent_utility principal_utility multipliers
        expected roles size notes warnings problem timings iterations"""
    result = cli("run", KARAIVANOV, "--format", "json").json()
    assert set(released.split()) <= set(result)
    assert set(result["timings"]) == {"load", "build", "solve", "audit", "total"}
    assert set(result["contract"][0]) == {"at", "probability", "conditional"}


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["run", "missing.toml"], 2, "missing.toml"),
        (["run", KARAIVANOV, "--set", "gama=1"], 2, "Did you mean 'gamma'?"),
        (["run", KARAIVANOV, "--method", "simplex"], 2, "lagrangian"),
        (["run", KARAIVANOV, "--format", "jsn"], 2, "Did you mean 'json'?"),
        (["run", KARAIVANOV, "--time-limit", "0"], 2, "not positive"),
        (["run", KARAIVANOV, "--nonsense"], 2, "--nonsense"),
        (
            ["run", KARAIVANOV, "--set", "formulation.reservation_utility=9"],
            3,
            "Contracts can give",
        ),
        (["run", KARAIVANOV, "--time-limit", "1e-9"], 4, "Stopped"),
        (["compare", KARAIVANOV, "--set", "formulation.reservation_utility=9"], 3, "No contract"),
        (["compare", example("executive"), "--regimes"], 2, "--regimes"),
        (["init", "karaivanof"], 2, "Did you mean 'karaivanov'?"),
    ],
)
def test_exit_codes(arguments, code, said):
    run = cli(*arguments)
    assert run.code == code and said in run.err and "Traceback" not in run.err


def test_our_own_fault_is_exit_one_without_a_traceback(monkeypatch):
    monkeypatch.setattr("mhsolve.cli.run.solve", never)
    run = cli("run", KARAIVANOV)
    assert run.code == 1 and "The fault is mhsolve's" in run.err


@pytest.mark.parametrize(
    "words",
    [
        ["a.toml"],
        ["--method=dw", "a.toml", "--set", "x=1", "--set=y=-2", "--time-limit", "1e-3"],
        ["a.toml", "--format", "csv", "--format", "json", "--output", "-", "--plot", "p.png"],
    ],
)
def test_the_shortcut_reads_run_as_typer_does(words, monkeypatch):
    read = {}
    monkeypatch.setattr(app, "_perform", lambda _, given: read.update(given))
    app.app(args=["run", *words], standalone_mode=False)
    assert shortcut.plain_run(["run", *words]) == {k: v for k, v in read.items() if v}


def test_a_plain_run_imports_nothing_that_it_does_not_use():
    script = (
        "import sys; from mhsolve.cli import main; main(); print(*sys.modules, file=sys.stderr)"
    )
    arguments = [sys.executable, "-c", script, "run", KARAIVANOV, "--format", "json"]
    loaded = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr.split()
    assert "numpy" in loaded and not {"scipy", "matplotlib", "typer", "rich", "dask"} & set(loaded)


@pytest.mark.parametrize(
    "command", ["run", "compare", "sweep", "check", "verify", "export", "init"]
)
def test_help_has_an_example(command):
    assert f"mhsolve {command} " in cli(command, "--help").out.partition("Example:")[2]


def test_version_and_completion():
    assert cli("--version").out == f"mhsolve {mhsolve.__version__}\n"
    asking = {"_MHSOLVE_COMPLETE": "complete_bash", "COMP_WORDS": "mhsolve sw", "COMP_CWORD": "1"}
    assert subprocess.check_output(COMMAND, env=os.environ | asking, text=True).split() == ["sweep"]


@pytest.mark.parametrize("command", [["run"], ["sweep", "--vary", "gamma=0.1:0.9:100000"]])
def test_a_closed_pipe_ends_quietly(command):
    with started(*command, KARAIVANOV, "--format", "json") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_ctrl_c_reports_the_best_so_far(monkeypatch):
    monkeypatch.setattr(
        "mhsolve.cli.progress.Display.activity", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    settings = [f"--set={name}={value}" for name, value in LONG.items()]
    run = cli("run", example("heavy-tails"), *settings, "--format", "json")
    assert (run.code, run.json()["status"]) == (130, "stopped")


def test_progress_is_shown_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr("mhsolve.cli.progress._QUIET_SECONDS", 0)
    arguments = ["sweep", KARAIVANOV, "--vary", "gamma=0.3,0.5", "--jobs", "1"]
    assert cli(*arguments).err == ""
    monkeypatch.setattr("mhsolve.cli.progress.is_terminal", lambda _: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "2 of 2 points" in cli(*arguments).err


@pytest.mark.parametrize(
    ("flag", "path"),
    [
        ("--output", "no/such.json"),
        ("--output", "."),
        ("--output", "a.xlsx"),
        ("--plot", "a.jpg"),
        ("--output", KARAIVANOV),
    ],
)
def test_a_bad_path_is_reported_before_the_solve(flag, path, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mhsolve.cli.run.solve", never)
    run = cli("run", KARAIVANOV, flag, path)
    assert run.code == 2 and run.err.startswith(path)


def test_output_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    path = tmp_path / "result.json"
    assert cli("run", KARAIVANOV, "--output", path).out == ""
    before = path.read_text()
    assert json.loads(before)["status"] == "optimal"

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert cli("run", KARAIVANOV, "--set", "gamma=0.3", "--output", path).code == 2
    assert path.read_text() == before and os.listdir(tmp_path) == ["result.json"]


def test_users_text_stays_text():
    title = r"[bold]50%[/] & $_1$ \input{x} <b>"
    named = ["run", KARAIVANOV, "--set", f"title='{title}'"]
    assert title in cli(*named).out
    latex = cli(*named, "--format", "latex").out
    assert r"50\%" in latex and r"\& \$\_1\$" in latex and r"\input{" not in latex
    assert "&lt;b&gt;" in solved("karaivanov", {"title": title})._repr_html_()
    assert csv_line(["=1+1", "-x", -1.5, "a,b"]) == "'=1+1,'-x,-1.5,\"a,b\"\n"


def test_compare_groups_methods_by_the_problem_that_they_solved():
    run = cli("compare", KARAIVANOV, "--format", "json")
    solved_by = {row["method"]: row["solved"] for row in run.json()["results"]}
    assert run.code == 0
    assert solved_by == {"lp": "grid", "dw": "grid", "hybrid": "continuous c", "lagrangian": "grid"}
    assert "With continuous c" in cli("compare", KARAIVANOV).out


def test_a_method_that_does_not_apply_hides_no_other():
    run = cli(
        "compare", example("million"), "--methods=lp,dw", "--set=c.points=900", "--format=csv"
    )
    assert (run.code, [row["status"] for row in run.rows()]) == (0, ["not applicable", "optimal"])


def test_compare_fails_when_methods_disagree(monkeypatch):
    def astray(problem, method, **_):
        return solved("karaivanov", {"gamma": 0.5 + 1e-4 * (method == "lp")}, method)

    monkeypatch.setattr("mhsolve.tools.comparison.solve", astray)
    run = cli("compare", KARAIVANOV, "--methods", "lp,dw")
    assert run.code == 1 and "bounds the optimum by" in run.err


def test_regimes_of_a_principal_lose_objective():
    rows = cli("compare", example("textbook"), "--regimes", "--format", "json").json()["regimes"]
    assert [row["loss"] for row in rows] == approx([0, 2 / 9, 2 / 9], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("karaivanov", [True, True, True]),
        ("prescott", [True, False, True]),
        ("heavy-tails", [False, False, True]),
        ("random-pay", [True, True, False]),
        ("monopoly", [None, None, None]),
    ],
)
def test_check_reports_the_textbook_conditions(name, holds):
    found = cli("check", example(name), "--format", "json").json()
    assert [answer["holds"] for answer in found["conditions"].values()] == holds
    assert found["auto"] == solved(name).method


@pytest.mark.parametrize("path", sorted((ROOT / "problems").iterdir()), ids=lambda path: path.stem)
def test_check_writes_every_example_back(path):
    assert "auto would take" in cli("check", path).out
    written = tomllib.loads(cli("check", path, "--format", "toml").out)
    assert mhsolve.load(written).to_dict() == mhsolve.load(path).to_dict()


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        *((name, {}) for name in ("karaivanov", "dollars", "two-tasks", "clubs", "monopoly")),
        ("karaivanov", {"gamma": 3, "formulation.reservation_utility": -1}),
        ("prescott", {"a.step": 0.1, "c.step": 0.1, "formulation.lotteries": "compensation"}),
        ("repeated", {"w.points": 10, "c.points": 11}),
    ],
)
def test_another_solver_reads_the_export_to_the_same_value(name, overrides, tmp_path):
    settings = [f"--set={key}={value}" for key, value in overrides.items()]
    assert cli("export", example(name), tmp_path / "lp.mps", *settings).code == 0
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(tmp_path / "lp.mps"))
    highs.run()
    assert highs.getObjectiveValue() == approx(optimum(name, overrides), rel=1e-7)


def test_init_lists_and_writes_but_does_not_overwrite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Karaivanov (2001)" in cli("init").out
    assert cli("init", "textbook").code == cli("run", "textbook.toml").code == 0
    (tmp_path / "textbook.toml").write_text("mine")
    assert cli("init", "textbook").code == 2 and (tmp_path / "textbook.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "labels"),
    [
        (["run", KARAIVANOV], ["output q", "action z", "expected utility"]),
        (["run", example("two-tasks")], ["wage", "perk", "action selling, care"]),
        (["run", example("monopoly")], ["Bundles", "quality", "high"]),
        (["run", example("clubs")], ["Clubs that form", "club 1"]),
        (["run", example("repeated"), *SMALL["repeated"]], ["s(w)", "Promise over time"]),
        (["run", KARAIVANOV, "--method", "lagrangian"], ["Dual function", "Best action"]),
        (["run", example("monopoly"), "--method", "lagrangian"], ["Dual function"]),
        (["sweep", KARAIVANOV, "--jobs=1", "--vary=gamma=0.3,0.5"], ["gamma", "expected z"]),
        (
            ["sweep", example("clubs"), "--jobs=1", "--vary=capital=0.3,1", "--vary=c.min=0,1"],
            ["capital", "c.min", "idle + supervised", "blank where infeasible"],
        ),
    ],
)
def test_plots_are_labelled(arguments, labels, tmp_path):
    assert cli(*arguments, "--plot", tmp_path / "figure.svg").code == 0
    drawn = (tmp_path / "figure.svg").read_text()
    assert [label for label in labels if label not in drawn] == []


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF")])
def test_a_plot_takes_its_format_from_its_name(ending, start, tmp_path):
    cli("run", KARAIVANOV, "--set", r"title='$5 or $\6'", "--plot", tmp_path / f"figure.{ending}")
    assert (tmp_path / f"figure.{ending}").read_bytes().startswith(start)


def test_output_does_not_replace_the_technology_table(tmp_path):
    (table := tmp_path / "table.csv").write_text("0.4,0.4,0.2\n0,0.5,0.5\n")
    run = cli(
        "run", example("moving-support"), f"--set=technology.table={table}", "--output", table
    )
    assert run.code == 2 and "being read" in run.err and table.read_text().startswith("0.4")


def test_a_method_that_breaks_hides_no_other(monkeypatch):
    monkeypatch.setattr("mhsolve.solvers.lp.method.whole", never)
    run = cli("compare", KARAIVANOV, "--methods=lp,dw", "--format=csv")
    assert (run.code, [row["status"] for row in run.rows()]) == (1, ["failed", "optimal"])


def test_verify_points_to_a_forgotten_setting(tmp_path):
    cli("run", KARAIVANOV, "--set", "gamma=0.3", "--output", tmp_path / "result.json")
    run = cli("verify", KARAIVANOV, tmp_path / "result.json")
    assert run.code == 1 and "other [parameters]" in run.out
