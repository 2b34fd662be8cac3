"""The manual's commands, scripts and problem files run, and its links lead somewhere.

A `sh` block is run, a `python` block too, and a `toml` block is solved. An `output` block is
what the command before it prints. A `toml` block that opens with `# in FILE` changes that example.
What cannot be run here goes in a `text` block.
"""

import re
import shlex
import shutil
import tomllib

import pytest

import mhsolve
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:`(\S+\.toml)`:\n\n)?^```(\w+)\n(.*?)^```", re.S | re.M)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e-?\d+)?)")


def lasting(output):
    """Its words and numbers, without times and errors near zero, which differ between machines."""
    lines = [line for line in output.splitlines() if not line.startswith(("Time", "Audit", "─"))]
    pieces = NUMBER.split(" ".join(" ".join(lines).split()))
    return pieces[::2], [float(number) for number in pieces[1::2]]


def changed(example, text):
    """The example, with each line of these tables in place of its own."""
    overrides = {}
    for table, entries in tomllib.loads(text).items():
        for key, entry in entries.items():
            lines = entry if table in ("grids", "constraints") else {"": entry}
            overrides |= {f"{table}.{key}.{name}".rstrip("."): x for name, x in lines.items()}
    return mhsolve.load(ROOT / "problems" / example, overrides)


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
            example = re.match(r"# in (\S+)", text)
            problem = changed(example[1], text) if example else mhsolve.load(path)
            assert mhsolve.solve(problem).status in ("optimal", "feasible"), text
        elif kind == "sh":
            runs += [cli(*shlex.split(line)[1:]) for line in text.splitlines()]
        elif kind == "json":
            (tmp_path / "shown.json").write_text(text, encoding="utf-8")
            runs.append(cli("verify", file, "shown.json"))
        elif kind == "output":
            (words, numbers), found = lasting(text), lasting(runs[-1].out)
            assert found == (words, pytest.approx(numbers, rel=1e-3))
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
