"""Where a command's report goes, and in which format."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from mhsolve.cli.streams import is_terminal, show, use_utf8, warn
from mhsolve.errors import did_you_mean, refusal
from mhsolve.report.destination import (
    check_writable,
    implied_format,
    picture_format,
    saved_elsewhere,
    write_text,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mhsolve.report.document import Piece

FORMATS = ("table", "json", "csv", "latex")
_FOR_PEOPLE = ("table", "latex")
_MOST_DIGITS = 17  # a double has no more
_NOT_TEXT = (".xlsx", ".xls", ".ods", ".dta", ".mat", ".rds", ".parquet", ".docx", ".pdf", ".png")


class Delivery:
    """Made before the work starts, so that a bad format or path costs no solve."""

    def __init__(
        self,
        form: str | None,
        path: str | None,
        inputs: Sequence[str],
        formats: Sequence[str] = FORMATS,
        plot: str | None = None,
        digits: int | None = None,
    ) -> None:
        self.path = None if path in ("-", "/dev/stdout") else path
        self.format = implied_format(path, formats)
        if form is not None:
            self.format = form.strip().lower()
            if self.format not in formats:
                raise refusal("--format", f"unknown format '{form}'. {did_you_mean(form, formats)}")
        self.digits = digits
        if digits is not None and not 1 <= digits <= _MOST_DIGITS:
            raise refusal("--digits", f"expected from 1 to {_MOST_DIGITS}, and not {digits}.")
        if digits is not None and self.format not in _FOR_PEOPLE:
            remedy = "Leave it out, or use --format table or latex."
            raise refusal("--digits", f"{self.format} keeps full precision. {remedy}")
        if self.path is None and self.format != "table":
            use_utf8()
        self._written = [name for name in (self.path, plot) if name is not None]
        if form is None and (ending := os.path.splitext(path or "")[1].lower()) in _NOT_TEXT:
            raise refusal(
                str(path), f"--output writes text, not {ending}. Choose from: {', '.join(formats)}."
            )
        if plot is not None:
            picture_format(plot)
            if path is not None and os.path.realpath(path) == os.path.realpath(plot):
                raise refusal(plot, "--output and --plot name the same file. Change one of them.")
        self.spare(inputs)

    def spare(self, inputs: Sequence[str]) -> None:
        """Refuse to go on if a file cannot be written, or is one of these."""
        for path in self._written:
            check_writable(path, inputs)

    def write(self, pieces: Iterable[str]) -> None:
        if self.path is None:
            show(pieces)
        else:
            warn(saved_elsewhere(self.path, write_text(self.path, pieces)))

    def draw(self, figure: Figure, path: str) -> None:
        from mhsolve.report.plots.canvas import save_figure

        warn(saved_elsewhere(path, save_figure(figure, path)))

    def report(
        self,
        data: Callable[[], dict[str, Any]],
        document: Callable[[], Sequence[Piece]],
        rows: Callable[[], list[dict[str, Any]]] = list,
    ) -> None:
        """Write the view that the format needs. The others are never made."""
        if self.format not in _FOR_PEOPLE:
            from mhsolve.report.data import csv_text, json_text

            self.write([json_text(data()) if self.format == "json" else csv_text(rows())])
            return
        from mhsolve.report.document import significant

        with significant(self.digits):
            pieces = document()
        if self.format == "latex":
            from mhsolve.report.latex import latex_text

            self.write([latex_text(pieces)])
            return
        from mhsolve.report.terminal import print_to_terminal, terminal_text

        if self.path is None and is_terminal(sys.stdout):
            print_to_terminal(pieces)
        else:
            self.write([terminal_text(pieces)])
