"""Read a well-formed `mhsolve run` without typer.

Typer, with the pydantic that it loads, takes as long to start as everything else that a small run
does, and shell loops pay that on every turn. Help, completion, mistakes and the other commands
all go to typer. A test holds the two readings equal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

_PARAMETERS = {
    "--method": "method",
    "--set": "settings",
    "--format": "form",
    "--output": "output",
    "--plot": "plot",
    "--time-limit": "time_limit",
}


def plain_run(arguments: Sequence[str]) -> dict[str, Any] | None:
    """The arguments for `run`, or None if the line is anything else."""
    words, files, options = iter(arguments), [], dict[str, Any]()
    if next(words, None) != "run":
        return None
    for word in words:
        if not word.startswith("-"):
            files.append(word)
            continue
        flag, joined, attached = word.partition("=")
        value = attached if joined else next(words, None)
        if flag not in _PARAMETERS or not value:
            return None
        name = _PARAMETERS[flag]
        options[name] = [*options.get(name, ()), value] if name == "settings" else value
    if "time_limit" in options:
        try:
            options["time_limit"] = float(options["time_limit"])
        except ValueError:
            return None
    return options | {"file": files[0]} if len(files) == 1 else None
