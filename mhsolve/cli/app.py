"""The table of commands."""

from typing import Annotated

import typer

from mhsolve.cli.run import run
from mhsolve.cli.streams import show
from mhsolve.version import __version__

# Plain help and usage errors: they load no rich, and stay whole in a log.
app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (run,):
    app.command()(command)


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
