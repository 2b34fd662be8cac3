"""What a model's problem file may hold, and the checks of a document's outline."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache

from mhsolve.constraint_kinds import KINDS
from mhsolve.errors import refusal
from mhsolve.models import MODELS, module_of
from mhsolve.options import SolverOptions
from mhsolve.spec.reader import Section, reported
from mhsolve.version import FORMAT, __version__

_COMMON = ("title", "model", "format", "parameters", "grids", "constraints", "solver")


@dataclass(frozen=True)
class Keys:
    """A model's `keys.KEYS`. Beside it, `keys.read(draft)` gives the fields of its Problem."""

    tables: tuple[str, ...]  # besides those that every model has
    roles: tuple[str, ...]  # the first is what the contract chooses
    formulation: tuple[str, ...] = ()
    required: tuple[str, ...] = ()  # the other roles that need a variable
    single: Mapping[str, str] = field(default_factory=dict)  # role: why it has just one variable
    continuous: tuple[str, ...] = ()  # the other roles whose ranges may be continuous
    named: tuple[
        str, ...
    ] = ()  # tables of named things, which an override may not add to by a slip
    type_keys: tuple[str, ...] = ("mass", "weight")  # what a type has besides its parameters


@cache
def keys_of(model: str) -> Keys:
    keys: Keys = module_of(model, "keys").KEYS
    return keys


def _of_any_model(listed: Callable[[Keys], tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(key for model in MODELS for key in listed(keys_of(model))))


def all_tables() -> tuple[str, ...]:
    return _of_any_model(lambda keys: _COMMON + keys.tables)


def all_roles() -> tuple[str, ...]:
    return _of_any_model(lambda keys: keys.roles)


def named_tables() -> tuple[str, ...]:
    return ("types", *_of_any_model(lambda keys: keys.named))


def homes(key: str) -> list[str]:
    """The full paths that end in this key."""
    tables = {
        "formulation": _of_any_model(lambda keys: keys.formulation),
        "solver": [option.name for option in fields(SolverOptions)],
        "utility": ["agent", "principal"],
        "technology": ["probabilities", "density", "table"],
        "grids": all_roles(),
        "constraints": list(KINDS),
    }
    return [f"{table}.{key}" for table, keys in tables.items() if key in keys]


def read_model(root: Section) -> str:
    """Check the format and the top-level keys, on which the meaning of all else depends."""
    if "format" in root and (version := root.integer("format")) != FORMAT:
        raise refusal(
            "format",
            f"this file has format {version}, and mhsolve {__version__} reads format {FORMAT}. "
            + ("Install a later release." if version > FORMAT else f"Write format = {FORMAT}."),
        )
    if not root.entries:
        raise refusal("", "the problem is empty. `mhsolve init` writes an example to start from.")
    model: str = root.option("model", tuple(MODELS))
    tables = _COMMON + keys_of(model).tables
    elsewhere = _of_other_models(root, model, lambda keys: _COMMON + keys.tables)
    wrong_model = bool(elsewhere)
    for key in root.entries.keys() - tables - elsewhere.keys():
        if paths := homes(key):
            elsewhere[key] = f"this key belongs under [{paths[0].partition('.')[0]}]."
    root.allow(tables, elsewhere)
    if wrong_model:
        raise reported()  # all else would fail too
    return model


def allow_for_model(
    section: Section, model: str, listed: Callable[[Keys], tuple[str, ...]]
) -> Section:
    """Report the keys that this model does not list, with any model that does."""
    return section.allow(listed(keys_of(model)), _of_other_models(section, model, listed))


def _of_other_models(
    section: Section, model: str, listed: Callable[[Keys], tuple[str, ...]]
) -> dict[str, str]:
    messages = {}
    for key in section.entries.keys() - listed(keys_of(model)):
        if others := " or ".join(f'"{name}"' for name in MODELS if key in listed(keys_of(name))):
            messages[key] = (
                f'model = "{model}" does not use this. Remove it, or set model = {others} at the '
                "top."
            )
    return messages


def role_sections(grids: Section, model: str) -> dict[str, Section]:
    allow_for_model(grids, model, lambda keys: keys.roles)
    return {role: _role_section(grids, role) for role in keys_of(model).roles}


def _role_section(grids: Section, role: str) -> Section:
    entry = grids.entries.get(role, {})
    if not isinstance(entry, dict) or ("min" in entry and not _is_grid(entry["min"])):
        raise refusal(grids.at(role), f"the variable needs a name, as in {role}.NAME = [0, 1].")
    return grids.section(role)


def _is_grid(entry: object) -> bool:
    if isinstance(entry, str):
        return ":" in entry or "linspace" in entry
    return isinstance(entry, dict | list)


def check_roles(variables: Mapping[str, Section], keys: Keys) -> None:
    """Whether each role has as many variables as the model can take."""
    for role, section in variables.items():
        count, fail = len(section.entries), section.reader.fail
        if not count and not section.broken and role in (keys.roles[0], *keys.required):
            fail(section.place, f"missing. Under [grids] give one, as in {role}.NAME = [0, 1].")
        elif count > 1 and role in keys.single:
            fail(section.place, f"{keys.single[role]}, so give one {role} variable.")
