"""The manual's commands, scripts and problem files run, and its links lead somewhere.

A `sh` block is run, a `python` block too, and a `toml` block is solved. An `output` block is
what the command before it prints. What cannot be run here goes in a `text` block.
"""

import re
import shlex
import shutil

import pytest

import mhsolve
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:`(\S+\.toml)`:\n\n)?^```(\w+)\n(.*?)^```", re.S | re.M)


def lasting(output):
    """Without what differs between machines: times, and errors near zero."""
    return [line for line in output.splitlines() if not line.startswith(("Time", "Audit"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text(encoding="utf-8")], ids=lambda p: p.stem
)
def test_a_page_can_be_followed(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    runs = []
    for file, kind, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind == "toml":
            (path := tmp_path / (file or "shown.toml")).write_text(text, encoding="utf-8")
            assert mhsolve.solve(mhsolve.load(path)).status in ("optimal", "feasible"), text
        elif kind == "sh":
            runs += [cli(*shlex.split(line)[1:]) for line in text.splitlines()]
        elif kind == "json":
            (tmp_path / "shown.json").write_text(text, encoding="utf-8")
            runs.append(cli("verify", file, "shown.json"))
        elif kind == "output":
            assert lasting(text) == lasting(runs[-1].out)
        elif kind == "python":
            exec(text, {})
    assert [run.err for run in runs if run.code] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w ]", "", text).replace(" ", "-") for text in headings]
