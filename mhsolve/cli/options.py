"""The arguments and options of the commands, as typer reads and explains them."""

from typing import Annotated, Any

import typer


def _option(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, show_default=False)


def _argument(metavar: str, meaning: str) -> Any:
    return typer.Argument(metavar=metavar, help=meaning, show_default=False)


File = Annotated[str, _argument("FILE", "The problem file, in TOML.")]
Saved = Annotated[str, _argument("RESULT", "A result in JSON, or a list of contract rows.")]
Mps = Annotated[str, _argument("OUT.mps", "The file to write.")]
Example = Annotated[str | None, _argument("[EXAMPLE]", "Its name. Leave it out for the list.")]

Settings = Annotated[
    list[str] | None,
    _option(
        "--set",
        "NAME=VALUE",
        "Change a parameter (gamma=0.3), a grid's key (c.points=81) or a full path "
        "(formulation.wealth=1). May be repeated.",
    ),
]
Method = Annotated[
    str | None, _option("--method", "M", "auto, lp, dw, hybrid or lagrangian. Overrides the file.")
]
TimeLimit = Annotated[
    float | None, _option("--time-limit", "S", "Stop each solve after this many seconds.")
]
Output = Annotated[str | None, _option("--output", "PATH", "Write to this file.")]
Plot = Annotated[str | None, _option("--plot", "PATH", "Draw a figure: .png, .pdf or .svg.")]
PlotColumns = Annotated[
    str | None,
    _option("--plot-columns", "A,B,...", "The columns that --plot draws, a panel for each."),
]
Digits = Annotated[
    int | None, _option("--digits", "N", "Significant digits, in the table and in LaTeX.")
]
FirstBest = Annotated[
    bool, typer.Option("--first-best", help="Also solve with nothing hidden, and show both.")
]
Policy = Annotated[
    str | None, _option("--policy", "PATH", "Write a repeated contract's whole policy as CSV.")
]
Histories = Annotated[
    str | None, _option("--histories", "PATH", "Write histories drawn from that policy as CSV.")
]
Draws = Annotated[int | None, _option("--draws", "N", "How many histories: 100 by default.")]
Seed = Annotated[int | None, _option("--seed", "S", "Of the histories: 0 by default.")]
Minimise = Annotated[
    bool,
    typer.Option(
        "--minimise",
        "--minimize",
        help="Negate the objective and write no OBJSENSE. CBC and GLPK need this.",
    ),
]
Exact = Annotated[
    bool, typer.Option("--exact", help="Use interval arithmetic. For static problems on grids.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")]


def _formats(names: str) -> Any:
    return _option("--format", "F", f"{names}. By default the first, or as --output's name ends.")


Format = Annotated[str | None, _formats("table, json, csv or latex")]
CheckFormat = Annotated[str | None, _formats("table, json, or toml for the resolved problem")]
VerifyFormat = Annotated[str | None, _formats("table or json")]
SweepFormat = Annotated[str | None, _formats("csv, or json for JSON lines")]

Methods = Annotated[
    str | None, _option("--methods", "M,M,...", "The methods to compare. By default, all four.")
]
Regimes = Annotated[
    bool,
    typer.Option("--regimes", help="Compare first best, lotteries and deterministic contracts."),
]
Vary = Annotated[
    list[str],
    _option(
        "--vary",
        "NAME=VALUES",
        "An axis: V1,V2,... or MIN:MAX:POINTS. NAME is as for --set. May be repeated.",
    ),
]
Jobs = Annotated[int | None, _option("--jobs", "N", "Worker processes. By default, one per core.")]
Scheduler = Annotated[
    str | None, _option("--scheduler", "ADDRESS", "Solve on this dask.distributed cluster.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Solve only what --output still lacks.")]
