"""The commands and their help. Each one's work is in the module of its name."""

from importlib import import_module
from typing import Annotated, Any

import typer

from mhsolve.cli import options
from mhsolve.cli.streams import show
from mhsolve.version import __version__

# Plain help and usage errors: they load no rich, and stay whole in a log.
app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _perform(command: str, arguments: dict[str, Any]) -> None:
    """Import the command only now, so that help and completion do not wait for numpy."""
    work = getattr(import_module(f"mhsolve.cli.{command}"), command)
    raise typer.Exit(work(**arguments))


def _show_version(asked: bool) -> None:
    if asked:
        show([f"mhsolve {__version__}\n"])
        raise typer.Exit


@app.callback()
def mhsolve(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Optimal contracts under private information, with a certificate.

    \b
    Example:
      mhsolve init karaivanov
      mhsolve run karaivanov.toml
    """


@app.command()
def run(
    file: options.File,
    method: options.Method = None,
    settings: options.Settings = None,
    form: options.Format = None,
    output: options.Output = None,
    plot: options.Plot = None,
    time_limit: options.TimeLimit = None,
    digits: options.Digits = None,
    first_best: options.FirstBest = False,
    policy: options.Policy = None,
    histories: options.Histories = None,
    draws: options.Draws = None,
    seed: options.Seed = None,
) -> None:
    """Solve a problem, and report the optimal contract.

    \b
    Example:
      mhsolve run karaivanov.toml --set gamma=0.3 --plot contract.pdf
    """
    _perform("run", locals())


@app.command()
def compare(
    file: options.File,
    methods: options.Methods = None,
    regimes: options.Regimes = False,
    settings: options.Settings = None,
    form: options.Format = None,
    output: options.Output = None,
    time_limit: options.TimeLimit = None,
    digits: options.Digits = None,
) -> None:
    """Put methods, or information regimes, side by side.

    \b
    Example:
      mhsolve compare karaivanov.toml --methods lp,dw
      mhsolve compare karaivanov.toml --regimes
    """
    _perform("compare", locals())


@app.command()
def sweep(
    file: options.File,
    vary: options.Vary,
    method: options.Method = None,
    settings: options.Settings = None,
    form: options.SweepFormat = None,
    output: options.Output = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    plot_columns: options.PlotColumns = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Solve at every point of a grid of settings, a row for each.

    \b
    Example:
      mhsolve sweep karaivanov.toml --vary gamma=0.1:0.9:9 --output gamma.csv
    """
    _perform("sweep", locals())


@app.command()
def check(
    file: options.File,
    settings: options.Settings = None,
    form: options.CheckFormat = None,
    output: options.Output = None,
) -> None:
    """Show what was read, its size and diagnostics. Solve nothing.

    \b
    Example:
      mhsolve check karaivanov.toml
      mhsolve check karaivanov.toml --set gamma=0.3 --output resolved.toml
    """
    _perform("check", locals())


@app.command()
def verify(
    file: options.File,
    result: options.Saved,
    settings: options.Settings = None,
    form: options.VerifyFormat = None,
    output: options.Output = None,
    exact: options.Exact = False,
) -> None:
    """Audit a saved or hand-written contract, and check its certificate.

    \b
    Example:
      mhsolve run karaivanov.toml --output result.json
      mhsolve verify karaivanov.toml result.json
    """
    _perform("verify", locals())


@app.command()
def export(
    file: options.File,
    output: options.Mps,
    settings: options.Settings = None,
    minimise: options.Minimise = False,
) -> None:
    """Write the grid's linear program as MPS, for another solver.

    \b
    Example:
      mhsolve export karaivanov.toml karaivanov.mps
      mhsolve export karaivanov.toml for-cbc.mps --minimise
    """
    _perform("export", locals())


@app.command()
def init(
    example: options.Example = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List the examples, or write one out to edit.

    \b
    Example:
      mhsolve init
      mhsolve init karaivanov --output mine.toml
    """
    _perform("init", locals())
