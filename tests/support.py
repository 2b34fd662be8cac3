"""What the tests share: the shipped examples, and two ways to run the command line."""

import contextlib
import csv
import io
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

import mhsolve
from mhsolve.cli import main

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "mhsolve"]
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such thing")


def example(name):
    return str(ROOT / "problems" / f"{name}.toml")


def solved(source, overrides=None, method=None, **options):
    """Solve an example by its name, or a document."""
    problem = mhsolve.load(example(source) if isinstance(source, str) else source, overrides)
    return mhsolve.solve(problem, method, **options)


def optimum(source, overrides=None, method=None):
    result = solved(source, overrides, method)
    assert result.status == "optimal", result.message
    return result.objective


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out)

    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


def cli(*arguments):
    """The command line, inside this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return Run(code, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def started(*arguments, command=COMMAND, **options):
    """The command line as a process of its own, which is killed if the test leaves it running."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*command, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found
