"""The direction of imports, as docs/architecture.md gives it."""

import ast
import graphlib
import re

import pytest

from mhsolve.models import MODELS
from tests.support import ROOT

# What each folder may import, besides itself and the plain modules that import none of them.
PLAIN = {
    "arrays",
    "constraint_kinds",
    "errors",
    "limits",
    "options",
    "tolerances",
    "version",
    "watch",
}
MAY_IMPORT = {
    "formula": set(),
    "program": {"formula"},
    "certificate": {"formula", "program"},
    "solvers": {"formula", "program", "certificate"},
    "spec": {"formula", "models"},  # of models, only the table and the keys: see below
    "models": {"formula", "spec", "program", "certificate", "report", "result"},
    "report": {"formula", "spec", "models"},
} | {name: set() for name in sorted(PLAIN)}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "mhsolve").rglob("*.py")
}


def imports(node):
    """The project's modules that run when this one does, or when its functions do."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.startswith("mhsolve"):
        for alias in node.names:
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in SOURCES else node.module
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in SOURCES.items()}
GRAPH = {name: set(imports(tree)) - {name} for name, tree in TREES.items()}


def folder(module):
    return [*module.split("."), ""][1]


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_imports_run_one_way(name):
    allowed = MAY_IMPORT[name] | PLAIN | {name}
    own = {module: used for module, used in GRAPH.items() if folder(module) == name}
    assert own
    assert [(m, u) for m, used in own.items() for u in used if folder(u) not in allowed] == []


def test_spec_knows_only_the_table_of_models():
    used = set().union(*(GRAPH[module] for module in GRAPH if folder(module) == "spec"))
    assert {module for module in used if folder(module) == "models"} == {"mhsolve.models"}


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_no_code_asks_for_a_model_by_name():
    asks = re.compile(rf"""model["'\]]* *(==|!=|in|not in) *[(\[{{]?["']({"|".join(MODELS)})["']""")
    code = {name: ast.unparse(tree) for name, tree in TREES.items()}
    assert [name for name, text in code.items() if asks.search(text)] == []


def test_only_the_command_line_prints():
    def prints(tree):
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        return any(ast.unparse(call.func) == "print" for call in calls)

    assert [
        n for n, tree in TREES.items() if prints(tree) and folder(n) not in ("cli", "report")
    ] == []
