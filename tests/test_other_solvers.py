"""`export --minimise`, read by the solvers that need it."""

import re
import shutil
import subprocess

import highspy
import pytest
from pytest import approx

from tests.support import cli, example, optimum


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


def by_cbc(path):
    subprocess.run(["cbc", path, "solve", "solution", answer := f"{path}.txt"], check=True)
    with open(answer) as file:
        return float(re.match(r"Optimal - objective value (\S+)", file.read())[1])


def by_glpk(path):
    subprocess.run(["glpsol", "--freemps", path, "-o", answer := f"{path}.txt"], check=True)
    with open(answer) as file:
        return float(re.search(r"OPTIMAL\nObjective: .* = (\S+)", file.read())[1])


def needing(program, solver):
    missing = pytest.mark.skipif(not shutil.which(program), reason=f"it needs {program}")
    return pytest.param(solver, marks=missing)


@pytest.mark.parametrize("solver", [by_highs, needing("cbc", by_cbc), needing("glpsol", by_glpk)])
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        *((name, {}) for name in ("karaivanov", "dollars", "clubs", "monopoly")),
        ("prescott", {"a.step": 0.1, "c.step": 0.1, "formulation.lotteries": "compensation"}),
        ("repeated", {"w.points": 10, "c.points": 11}),
    ],
)
def test_the_minimum_is_minus_our_value(solver, name, overrides, tmp_path):
    settings = [f"--set={key}={value}" for key, value in overrides.items()]
    run = cli("export", example(name), path := tmp_path / "lp.mps", "--minimise", *settings)
    assert run.code == 0 and "negated" in run.err
    assert -solver(path) == approx(optimum(name, overrides), rel=1e-7)


def test_a_plain_export_says_who_needs_the_flag(tmp_path):
    assert re.search(
        "CBC.*GLPK.*--minimise", cli("export", example("textbook"), tmp_path / "a").err
    )


def test_a_program_too_large_to_write_is_told_a_remedy_that_works(tmp_path):
    export = ["export", example("karaivanov"), tmp_path / "a.mps"]
    refused = cli(*export, "--set", "solver.lp.max_nonzeros=100")
    assert refused.code == 2 and "max_nonzeros" in refused.err and "--method" not in refused.err
    assert cli(*export, "--set", "solver.lp.max_nonzeros=100000").code == 0


def test_an_export_says_that_a_continuous_action_is_on_its_points(tmp_path):
    run = cli("export", example("karaivanov"), tmp_path / "a.mps", "--set", "z.continuous=true")
    assert run.code == 0 and "only among its 10 grid points" in run.err
