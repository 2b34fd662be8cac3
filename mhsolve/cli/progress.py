"""Progress on standard error, when that is a terminal. A quick run shows none and loads no rich."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING

from mhsolve.cli.streams import is_terminal

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

_QUIET_SECONDS = 0.3


class Display:
    def __init__(self) -> None:
        self._due = perf_counter() + _QUIET_SECONDS
        self._wanted = is_terminal(sys.stderr)
        self._shown: Progress | None = None

    def activity(self, line: str) -> None:
        self._update(line, 0, None)

    def count(self, done: int, total: int) -> None:
        self._update(f"{done:,} of {total:,} points", done, total)

    def _update(self, line: str, done: int, total: int | None) -> None:
        if not self._wanted or perf_counter() < self._due:
            return
        if self._shown is None:
            self._shown = _bar() if total else _spinner()
            self._shown.add_task(line, total=total, completed=done)
            self._shown.start()
        self._shown.update(self._shown.task_ids[0], description=line, completed=done)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.stop()


@contextmanager
def progress() -> Iterator[Display]:
    display = Display()
    try:
        yield display
    finally:
        display.close()


def _spinner() -> Progress:
    from rich.progress import SpinnerColumn, TimeElapsedColumn

    return _live(SpinnerColumn("line"), TimeElapsedColumn())


def _bar() -> Progress:
    from rich.progress import BarColumn, TimeRemainingColumn

    return _live(BarColumn(), TimeRemainingColumn())


def _live(figure: ProgressColumn, clock: ProgressColumn) -> Progress:
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    words = TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    return Progress(figure, words, clock, console=console, transient=True, redirect_stdout=False)
