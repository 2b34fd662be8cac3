"""What Windows and older Pythons do differently, as far as it can be staged anywhere."""

import errno
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

import mhsolve
from mhsolve.cli import main, streams
from tests.support import COMMAND, POSIX, ROOT, cli, example

KARAIVANOV = example("karaivanov")


@pytest.fixture
def held_open(tmp_path, monkeypatch):
    """Make every file in the folder one that Excel holds open: it cannot be replaced."""

    def denied(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "replace", denied)
    return tmp_path


def test_a_result_is_saved_beside_a_file_that_is_held_open(held_open):
    for name in ("a.json", "a-2.json", "a.svg"):
        (held_open / name).write_text("old")
    run = cli("run", KARAIVANOV, "--output", "a.json", "--plot", "a.svg")
    assert run.code == 0 and "Saved as a-3.json" in run.err and "Saved as a-2.svg" in run.err
    assert json.loads((held_open / "a-3.json").read_text())["status"] == "optimal"
    assert (held_open / "a-2.json").read_text() == "old" and len(os.listdir()) == 5


def test_a_sweep_is_saved_beside_a_file_that_is_held_open(held_open):
    with pytest.warns(UserWarning, match="Saved as rows-2.csv"):
        mhsolve.sweep(mhsolve.load(KARAIVANOV), {"gamma": [0.3, 0.5]}, jobs=1, output="rows.csv")
    assert (held_open / "rows-2.csv").read_text().count("optimal") == 2


def test_machine_formats_are_utf8_whatever_the_locale():
    def piped(*arguments):
        command = [*COMMAND, *arguments, KARAIVANOV, "--set", r'title="\u03b8 \u00e9"']
        return subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})

    assert tomllib.loads(piped("check", "--format", "toml").decode())["title"] == "θ é"
    assert "é".encode("cp1252") in piped("run")  # a table is for whoever has that locale


def test_a_closed_pipe_as_windows_reports_it(monkeypatch):
    def invalid(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(streams, "_write", invalid)
    assert streams.show(["row"]) is False


def test_rich_decides_what_a_console_can_show(monkeypatch):
    class Console(io.StringIO):
        def isatty(self):
            return True

    for name in ("NO_COLOR", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    for legacy in (False, True):
        monkeypatch.setattr("rich.console.detect_legacy_windows", lambda legacy=legacy: legacy)
        monkeypatch.setattr("sys.stdout", console := Console())
        seen = []
        monkeypatch.setattr("mhsolve.report.terminal._print", lambda _, to, s=seen: s.append(to))
        assert main(["run", KARAIVANOV]) == 0
        assert (seen[0].file, seen[0].legacy_windows) == (console, legacy)


def test_nothing_needs_what_windows_lacks_or_highspy_hides():
    private = re.compile(r"signal\.SIGKILL|import fcntl|highspy(\.| import )_core")
    files = [*(ROOT / "mhsolve").rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    files.remove(ROOT / "tests" / "test_platforms.py")
    assert [file.name for file in files if private.search(file.read_text(encoding="utf-8"))] == []


@POSIX
@pytest.mark.skipif(not shutil.which("make"), reason="it needs make")
def test_make_explains_an_old_python_and_leaves_nothing(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.version_info = (3, 9, 18)\n")
    command = ["make", "-C", ROOT, "run", f"PYTHON={sys.executable}", f"VENV={tmp_path / 'venv'}"]
    old = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, env=old, capture_output=True, text=True)
    assert done.returncode and "needs Python 3.11 or later, and this is 3.9" in done.stderr
    assert not (tmp_path / "venv").exists()
