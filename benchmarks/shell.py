"""Whole processes, as a shell sees them: start-up, and sweeps."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.cases import PROBLEMS

Command = list[str]

_MHSOLVE = str(Path(sys.executable).with_name("mhsolve"))
_KARAIVANOV = str(PROBLEMS / "karaivanov.toml")


def _medians(repeats: int, *commands: Command) -> list[float]:
    """The commands take turns, so that a busy spell slows them alike."""
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, which a checkout may have been told not to write.
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}

        def timed(command: Command) -> float:
            started = perf_counter()
            subprocess.run(command, check=True, capture_output=True, env=settings)
            return perf_counter() - started

        for command in commands:
            timed(command)
        return list(map(median, zip(*([timed(c) for c in commands] for _ in range(repeats)))))


def _sweep(file: str, *more: str) -> Command:
    return [_MHSOLVE, "sweep", str(PROBLEMS / f"{file}.toml"), *more]


def start_up() -> Iterator[tuple[str, str, str, bool]]:
    """Rows of what was measured, the figure, the target, and whether it was met."""
    scipy = [sys.executable, "-c", "import scipy.optimize"]
    ours, theirs = _medians(21, [_MHSOLVE, "run", _KARAIVANOV], scipy)
    figure = f"{ours:.3f} s against {theirs:.3f} s: {ours / theirs:.2f}"
    yield "`mhsolve run` over `import scipy.optimize`", figure, "0.75", ours / theirs <= 0.75


def sweeps() -> Iterator[tuple[str, str, str, bool]]:
    grid = ("--vary", "weight=0.01:0.49:17", "--vary", "capital=0.2:1.2:21")
    (clubs,) = _medians(3, _sweep("clubs", *grid))
    yield "clubs, 17 × 21 points", f"{clubs:.1f} s", "15 s", clubs < 15

    turn = [_MHSOLVE, "run", _KARAIVANOV, "--set", "gamma=0.3", "--format", "csv"]
    once, whole = _medians(5, turn, _sweep("karaivanov", "--vary", "gamma=0.1:0.9:1000"))
    gain = 1000 * once / whole
    figure = f"{whole:.1f} ms a point against {1000 * once:.0f} ms: {gain:.0f}×"
    yield "1,000 Karaivanov points, against a shell loop", figure, "30×", gain >= 30

    for file, name, ends, target in (
        ("karaivanov", "formulation.reservation_utility", "1:4.5", 0.5),
        ("karaivanov-planner", "formulation.wealth", "-0.9:0.9", 0.5),
        ("karaivanov", "gamma", "0.1:0.9", 1.5),
    ):
        with tempfile.TemporaryDirectory() as folder:
            alone = _sweep(file, "--jobs=1", "--overwrite", f"--output={Path(folder, 'rows.csv')}")
            axes = (f"--vary={name}={ends.partition(':')[0]}", f"--vary={name}={ends}:1000")
            single, whole = _medians(5, *([*alone, axis] for axis in axes))
        each = 1000 * (whole - single) / 999  # in ms, without the start of the process
        figure = f"{each:.2f} ms a point, and {whole:.2f} s in all"
        yield f"1,000 values of `{name}`, one worker", figure, f"{target} ms", each <= target

    long = _sweep("clubs", "--vary", "capital=0.2:1.2:600", "--jobs")
    one, two = _medians(3, [*long, "1"], [*long, "2"])
    figure = f"{two:.1f} s against {one:.1f} s: {one / two:.2f}×"
    yield "two workers against one, 600 clubs points", figure, "1.6×", one / two >= 1.6
