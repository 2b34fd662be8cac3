"""Which tables and roles each model has, and the checks of a document's outline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import NamedTuple

from mhsolve.errors import refusal
from mhsolve.options import SolverOptions
from mhsolve.spec import formulation
from mhsolve.spec.grids import ROLES
from mhsolve.spec.reader import Section, reported
from mhsolve.spec.technology import FORMS
from mhsolve.version import FORMAT, __version__


class Outline(NamedTuple):
    tables: tuple[str, ...]
    roles: tuple[str, ...]  # the first is what the contract chooses


_COMMON = ("title", "model", "format", "parameters", "grids", "solver")
_PRODUCTION = ("compensation", "output", "action", "input")
MODELS = {
    "moral-hazard": Outline(("utility", "technology", "formulation", "contract"), _PRODUCTION),
    "screening": Outline(("utility", "types", "formulation"), ("allocation",)),
    "clubs": Outline(("technology", "types", "endowments", "clubs"), _PRODUCTION),
    "repeated": Outline(("utility", "technology", "formulation"), (*_PRODUCTION, "promise")),
}
TOP_LEVEL = (*_COMMON, *dict.fromkeys(key for model in MODELS.values() for key in model.tables))
_KEYS = {
    "formulation": [key for keys in formulation.KEYS.values() for key in keys],
    "solver": [field.name for field in fields(SolverOptions)],
    "utility": ["agent", "principal"],
    "technology": list(FORMS),
    "grids": list(ROLES),
}


def homes(key: str) -> list[str]:
    """The full paths that end in this key."""
    return [f"{table}.{key}" for table, keys in _KEYS.items() if key in keys]


def read_model(root: Section) -> str:
    """Check the format and the top-level keys, on which the meaning of all else depends."""
    if "format" in root and (version := root.integer("format")) != FORMAT:
        raise refusal(
            "format",
            f"this file has format {version}, and mhsolve {__version__} reads format {FORMAT}."
            + " Upgrade it: pip install --upgrade mhsolve" * (version > FORMAT),
        )
    if not root.entries:
        raise refusal("", "the problem is empty. `mhsolve init` writes an example to start from.")
    model: str = root.option("model", tuple(MODELS))
    keys, elsewhere = (*_COMMON, *MODELS[model].tables), {}
    for key in root.entries.keys() - keys:
        if users := [name for name, outline in MODELS.items() if key in outline.tables]:
            elsewhere[key] = _other_model(model, users)
        elif paths := homes(key):
            elsewhere[key] = f"this key belongs under [{paths[0].partition('.')[0]}]."
    root.allow(keys, elsewhere)
    if any(key in TOP_LEVEL for key in elsewhere):
        raise reported()  # probably the wrong model, against which all else would fail too
    return model


def role_sections(grids: Section, model: str) -> dict[str, Section]:
    elsewhere = {
        role: _other_model(model, [name for name in MODELS if role in MODELS[name].roles])
        for role in ROLES
        if role in grids and role not in MODELS[model].roles
    }
    grids.allow(MODELS[model].roles, elsewhere)
    return {role: _role_section(grids, role) for role in MODELS[model].roles}


def _role_section(grids: Section, role: str) -> Section:
    entry = grids.entries.get(role, {})
    if not isinstance(entry, dict) or not isinstance(entry.get("min", []), dict | list):
        raise refusal(grids.at(role), f"the variable needs a name, as in {role}.NAME = [0, 1].")
    return grids.section(role)


def check_roles(variables: Mapping[str, Section], model: str) -> None:
    """Whether each role has as many variables as the model can take."""
    for role, section in variables.items():
        count, fail = len(section.entries), section.reader.fail
        if not count and not section.broken and role not in ("input", "promise"):
            fail(section.place, f"missing. Under [grids] give one, as in {role}.NAME = [0, 1].")
        elif count > 1 and role == "promise":
            fail(section.place, "give one promise variable, the agent's lifetime utility.")
        elif count > 1 and model == "clubs" and role in ("compensation", "output"):
            fail(section.place, f"clubs make and consume one good, so give one {role} variable.")


def _other_model(model: str, users: list[str]) -> str:
    others = " or ".join(f'"{name}"' for name in users)
    return f'model = "{model}" does not use this. Remove it, or set model = {others} at the top.'
