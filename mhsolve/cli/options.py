"""The arguments that several commands share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from mhsolve.spec.problem import Problem

File = Annotated[str, typer.Argument(metavar="FILE", help="The problem file, in TOML.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter (gamma=0.3), a grid's key (c.points=81) or a full path "
        "(formulation.wealth=1). May be repeated.",
    ),
]
Method = Annotated[
    str | None,
    typer.Option(
        "--method", metavar="M", help="auto, lp, dw, hybrid or lagrangian. Overrides the file."
    ),
]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="F",
        help="table, json, csv or latex. By default, table or what --output's extension says.",
    ),
]
Output = Annotated[
    str | None,
    typer.Option("--output", metavar="PATH", help="Write here instead of to standard output."),
]
Plot = Annotated[
    str | None, typer.Option("--plot", metavar="PATH", help="Draw a figure: .png, .pdf or .svg.")
]
TimeLimit = Annotated[
    float | None,
    typer.Option("--time-limit", metavar="S", help="Stop each solve after this many seconds."),
]


def load_problem(file: str, settings: Sequence[str] | None) -> Problem:
    from mhsolve.spec.loader import load
    from mhsolve.spec.overrides import parse_setting

    overrides: dict[str, object] = {}
    for name, value in map(parse_setting, settings or ()):
        overrides.pop(name, None)  # settings apply in order, so a repeated one moves to the end
        overrides[name] = value
    return load(file, overrides)
