"""Where a command's report goes, and in which format."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from mhsolve.cli.streams import is_terminal, show
from mhsolve.errors import did_you_mean, refusal
from mhsolve.report.destination import check_writable, implied_format, picture_format, write_text

if TYPE_CHECKING:
    from mhsolve.report.document import Piece

FORMATS = ("table", "json", "csv", "latex")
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
    ) -> None:
        self.path = None if path in ("-", "/dev/stdout") else path
        self.format = implied_format(path, formats)
        if form is not None:
            self.format = form.strip().lower()
            if self.format not in formats:
                raise refusal("--format", f"unknown format '{form}'. {did_you_mean(form, formats)}")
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
            write_text(self.path, pieces)

    def report(
        self,
        data: Callable[[], dict[str, Any]],
        document: Callable[[], Sequence[Piece]],
        rows: Callable[[], list[dict[str, Any]]] = list,
    ) -> None:
        """Write the view that the format needs. The others are never made."""
        if self.format == "table":
            from mhsolve.report.terminal import terminal_text

            text = terminal_text(document(), colour=self.path is None and is_terminal(sys.stdout))
        elif self.format == "latex":
            from mhsolve.report.latex import latex_text

            text = latex_text(document())
        else:
            from mhsolve.report.data import csv_text, json_text

            text = json_text(data()) if self.format == "json" else csv_text(rows())
        self.write([text])
