"""`--set NAME=VALUE`: changes to a document before it is read."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from mhsolve.errors import did_you_mean, refusal
from mhsolve.spec.formulation import INFORMATION
from mhsolve.spec.grids import RANGE_KEYS
from mhsolve.spec.plain import plain
from mhsolve.spec.ranges import range_table
from mhsolve.spec.reader import Reader, describe, mentions
from mhsolve.spec.schema import all_roles, all_tables, homes, named_tables
from mhsolve.spec.technology import FORMS

Document = dict[str, Any]


def parse_setting(setting: str) -> tuple[str, Any]:
    """`NAME=VALUE` as a pair. The value is read as TOML, and failing that as a string."""
    name, text = sides(setting)
    if not (name and text):
        raise refusal(f"--set {setting}", "expected NAME=VALUE, such as gamma=0.3 or c.points=81.")
    return name, _value(text, may_be_list=name != "title")


def sides(setting: str) -> tuple[str, str]:
    """The texts on each side of the first `=`. Windows' cmd leaves single quotes round them."""
    if quoted := re.fullmatch(r"'([^'=]*=.*)'", setting):
        setting = quoted[1]
    name, _, text = setting.partition("=")
    return name.strip(), text.strip()


def _value(text: str, may_be_list: bool = True) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        # A shell strips the quotes from care=["low","high"].
        is_bracketed = may_be_list and text.startswith("[") and text.endswith("]")
        items = [item.strip() for item in listed(text[1:-1])] if is_bracketed else []
        return [_value(item, False) for item in items] if len(items) > 1 and all(items) else text
    return value if isinstance(value, int | float | str | list | dict) else text


def listed(text: str) -> Iterator[str]:
    """Split at the commas that are outside brackets and quotes."""
    depth = start = 0
    for token in re.finditer(r"\"[^\"]*\"|'[^']*'|[\[\](){},]", text):
        depth += (token[0] in "[({") - (token[0] in "])}")
        if token[0] == "," and not depth:
            yield text[start : token.start()]
            start = token.end()
    yield text[start:]


def apply_overrides(document: Document, overrides: Mapping[str, Any]) -> Document:
    """A changed document, which shares its untouched tables with the old. None removes a key."""
    reader, changed = Reader(), document
    for name, value in overrides.items():
        result = reader.attempt(_apply, changed, name, value)
        changed = changed if result is None else result
    # A new parameter that nothing uses is a misspelling, which would otherwise change nothing.
    known = _table(document, "parameters")
    for name in _table(changed, "parameters"):
        if name not in known and "parameters" not in overrides and not mentions(changed, name):
            reader.fail(f"parameters.{name}", f"unknown parameter. {did_you_mean(name, known)}")
    reader.raise_faults()
    return changed


def _apply(document: Document, name: Any, value: Any) -> Document:
    if not isinstance(name, str):
        raise refusal("overrides", f"the name {name!r} should be a string, such as 'c.points'.")
    path = _full_path(document, plain(name, "overrides"))
    return _with(document, path, 0, None if value is None else plain(value, ".".join(path)))


def _table(document: Any, *path: str) -> Document:
    for key in path:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def _full_path(document: Document, name: str) -> list[str]:
    keys = [key.strip().strip("\"'") for key in name.split(".")]
    head = keys[0]
    if not all(keys) or len(keys) > 6:
        raise refusal(name, "cannot be set. Name a parameter, a grid's key or a full path.")
    if len(keys) == 1 and head in _table(document, "parameters"):
        return ["parameters", head]
    if _table(document, "parameters", head) and head not in all_tables():  # entries by label
        return ["parameters", *keys]
    # A variable may share its name with a table, so `types.points` is told from `types.low`.
    if all(key in RANGE_KEYS for key in keys[1:]) or head not in all_tables():
        for role in _table(document, "grids"):
            if head in _table(document, "grids", role):
                return ["grids", role, *keys]
    if head in all_tables():
        return keys
    if head in all_roles() and len(keys) > 1:
        return ["grids", *keys]
    raise refusal(name, f"there is nothing of this name to set. {_suggestion(document, keys)}")


def _paths(table: Document, prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _paths(value, f"{prefix}{key}.")


def _suggestion(document: Document, keys: list[str]) -> str:
    head, rest = keys[0], "".join(f".{key}" for key in keys[1:])
    whole = head.partition("[")[0]
    if isinstance(_table(document, "parameters").get(whole), list):
        return f"Set the whole list, as in {whole}={_table(document, 'parameters')[whole]}."
    if head in _table(document, "parameters"):
        return f"'{head}' is a parameter, and has no keys."
    inner = [path for path in _paths(document) if path.endswith(f".{head}")] or homes(head)
    if inner:
        return f"Give its full path, such as '{inner[0]}{rest}'."
    variables = [name for role in all_roles() for name in _table(document, "grids", role)]
    names = [*variables, *all_tables()] if rest else [*_table(document, "parameters"), *variables]
    return did_you_mean(head, names)


def _with(table: Document, path: list[str], depth: int, value: Any) -> Document:
    key, place = path[depth], ".".join(path[: depth + 1])
    if depth + 1 == len(path):
        dropped = (key,) if value is None else _rivals(path)
        kept = {name: entry for name, entry in table.items() if name not in dropped}
        return kept if value is None else {**kept, key: value}
    if key not in table and _is_named_by_user(path[: depth + 1]):
        raise refusal(place, f"unknown name '{key}'. {did_you_mean(key, table)}")
    inner = table.get(key, {})
    if path[0] == "grids":
        inner = range_table(inner) or inner
    if not isinstance(inner, dict):
        whole = f" Replace it whole: {key}={{min=0,max=1,points=11}}." if path[0] == "grids" else ""
        raise refusal(place, f"this is {describe(inner)}, so it has no '{path[depth + 1]}'.{whole}")
    return {**table, key: _with(inner, path, depth + 1, value)}


def _rivals(path: list[str]) -> list[str]:
    """The keys that setting this one replaces."""
    if path[0] == "grids" and len(path) == 4 and path[-1] in ("points", "step"):
        return [key for key in ("points", "step") if key != path[-1]]
    if path[0] == "formulation" and len(path) == 2 and path[-1] in INFORMATION:
        return [key for key in INFORMATION if key != path[-1]]
    if path[0] == "technology" and len(path) == 2 and path[-1] in FORMS:
        return [key for key in FORMS if key != path[-1]]
    return []


def _is_named_by_user(path: list[str]) -> bool:
    """Whether a misspelling here would quietly add a type or a club."""
    return len(path) == 2 and path[0] in named_tables()
