"""Install the lower bound of each dependency here, and run the examples on them."""

import importlib
import io
import json
import subprocess
import sys
import tempfile
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECONDS = "5"  # for one example


def install() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, *pins, ROOT], check=True)
    importlib.invalidate_caches()


def mhsolve(*arguments: object, codes: tuple[int, ...] = (0,)) -> str:
    """The installed command. Starting it anew for each example would double the time."""
    from mhsolve.cli import main

    words, said = list(map(str, arguments)), io.StringIO()
    with redirect_stdout(said), redirect_stderr(said):
        code = main(words)
    if code not in codes:
        sys.exit(f"mhsolve {' '.join(words)}: exit {code}\n{said.getvalue()}")
    return said.getvalue()


def workbook(folder: Path) -> Path:
    """A table for Karaivanov's ten actions."""
    from openpyxl import Workbook

    book = Workbook()
    for action in range(10):
        book.active.append([1 - action / 10, action / 10])
    book.save(path := folder / "table.xlsx")
    return path


def run_examples(folder: Path) -> None:
    saved, figure = folder / "result.json", folder / "figure.png"
    for file in sorted((ROOT / "problems").glob("*.toml")):
        limit = ("--time-limit", SECONDS)
        mhsolve("run", file, *limit, "--output", saved, "--plot", figure, codes=(0, 4))
        result = json.loads(saved.read_text(encoding="utf-8"))
        if result["status"] in ("optimal", "feasible"):
            mhsolve("verify", file, saved)
        print(f"{file.name}: {result['status']}", flush=True)

    file = ROOT / "problems" / "karaivanov.toml"
    mhsolve("run", file, "--first-best")
    mhsolve("compare", file)
    mhsolve("check", file)
    mhsolve("run", file, "--output", saved)
    mhsolve("verify", file, saved, "--exact")
    mhsolve("check", file, "--set", f"technology.table={workbook(folder)}")
    mhsolve("export", file, folder / "program.mps")
    axes = ("--vary", "gamma=0.3,0.5", "--vary", "formulation.information=hidden,full")
    mhsolve("sweep", file, *axes, "--jobs", 2, "--output", folder / "rows.csv", "--plot", figure)
    for incomplete in (["run"], ["sweep", file], ["verify", file]):
        if "Missing" not in mhsolve(*incomplete, codes=(2,)):
            sys.exit(f"mhsolve {incomplete[0]} did not ask for its missing argument")


if __name__ == "__main__":
    install()
    with tempfile.TemporaryDirectory() as scratch:
        run_examples(Path(scratch))
