"""Installed outside the checkout, the package brings its examples and solves one."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, cli


def call(*arguments, **options):
    return subprocess.check_output(list(map(str, arguments)), text=True, **options)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_solves_a_problem(source, tmp_path):
    project, target = tmp_path / "project", tmp_path / "installed"
    for folder in ("mhsolve", "problems"):
        shutil.copytree(ROOT / folder, project / folder, ignore=lambda *_: ["__pycache__"])
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, project)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", cwd=project)
        (package,) = (project / "dist").glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test", "-c", "commit.gpgsign=false"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Everything"]):
            call(*git, *step, cwd=project)
        package = f"git+{project.as_uri()}"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
    call(sys.executable, "-m", "pip", "install", *offline, "--target", target, package)

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    assert str(target) in call(sys.executable, "-c", "import mhsolve; print(mhsolve)", **there)
    call(target / "bin" / "mhsolve", "init", "su-judd", **there)
    result = call(target / "bin" / "mhsolve", "run", "su-judd.toml", "--format", "json", **there)
    assert json.loads(result)["objective"] == pytest.approx(1.875882746, abs=1e-9)


def test_files_of_the_first_format_still_open():
    saved = ROOT / "tests" / "released"
    assert cli("verify", saved / "problem-1.toml", saved / "result-1.json").code == 0
