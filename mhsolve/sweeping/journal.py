"""The sweep file: a row to a line, appended as each is solved, and put in grid order at the end.

A row ends with the job's mark. That shows both that the line is whole and whose it is.
"""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, BinaryIO

from mhsolve.errors import refusal
from mhsolve.report.data import csv_line
from mhsolve.report.destination import explained, unwritable, write_text
from mhsolve.sweeping.figures import WORDS
from mhsolve.sweeping.job import SWEEP_FORMAT, Job, Row

_SYNC_SECONDS = 1.0  # rows are flushed at once; this bounds what a power cut can cost
_ELSEWHERE = "Choose another --output, or replace it with --overwrite."


class Lines:
    """Rows as CSV, or as JSON lines."""

    def __init__(self, form: str, columns: list[str]) -> None:
        self.is_csv, self.columns = form == "csv", columns

    @property
    def header(self) -> str:
        return csv_line(self.columns) if self.is_csv else ""

    def line(self, row: Row) -> str:
        if self.is_csv:
            return csv_line(map(row.get, self.columns))
        return f"{json.dumps(row, allow_nan=False)}\n"

    def read(self, line: str) -> Row | None:
        """The row on a line, if the line is whole."""
        try:
            if self.is_csv:
                cells = zip(self.columns, next(csv.reader([line])), strict=True)
                row = {name: _typed(name, cell) for name, cell in cells}
            else:
                row = json.loads(line)
            whole = re.fullmatch(r"v\d+-[0-9a-f]{16}", row["sweep"]) and row["status"]
            return row | {"point": int(row["point"])} if whole else None
        except (ValueError, TypeError, KeyError, csv.Error):
            return None


def _typed(name: str, cell: str) -> Any:
    if name in WORDS:
        return cell.removeprefix("'") if cell[1:2] in "=+-@" else cell
    try:
        return float(cell) if cell else None
    except ValueError:
        return cell


class Journal:
    """`rows` holds what the file holds, by the index of the point."""

    def __init__(self, path: str, file: BinaryIO, form: str, job: Job) -> None:
        self.path, self.job = path, job
        self.rows: dict[int, Row] = {}
        self._file, self._lines = file, Lines(form, job.columns)
        self._written: dict[int, str] = {}  # the lines added since it was opened
        self._synced = monotonic()

    def recover(self) -> None:
        """Take up the rows that are there, and cut off a torn last line."""
        self._file.seek(0)
        raw = self._file.readlines()
        texts = [line.decode("utf-8-sig", "replace").rstrip("\r\n") for line in raw]
        if not self._has_start(texts):
            self.restart()
            return
        kept = 0
        for number, (line, text) in enumerate(zip(raw, texts), 1):
            if text.strip() and not (self._lines.is_csv and number == 1):
                if (row := self._lines.read(text)) is not None:
                    self._take(row)
                elif number == len(raw):
                    break
                else:
                    raise refusal(self.path, f"line {number} is damaged. Delete it, and resume.")
            kept += len(line)
        self._file.truncate(kept)
        self._file.seek(kept - 1)
        if self._file.read(1) != b"\n":
            self._append("\n")

    def _has_start(self, texts: list[str]) -> bool:
        """False for a file cut off within its first line. Someone else's file is refused."""
        lines, first = self._lines, "".join(texts[:1])
        start = lines.header or '{"point": '
        if len(texts) < 2 and start.startswith(first[: len(start)]) and not lines.read(first):
            return False
        if not re.match("point,.*,sweep$" if lines.is_csv else start, first):
            form = "CSV" if lines.is_csv else "JSON lines"
            raise refusal(self.path, f"this is not a sweep file in {form}. {_ELSEWHERE}")
        if lines.is_csv:  # keep to the file's own columns, which another release may have chosen
            lines.columns = next(csv.reader([first]))
        return True

    def _take(self, row: Row) -> None:
        if int(row["sweep"][1:].partition("-")[0]) > SWEEP_FORMAT:
            raise refusal(self.path, "a later release wrote this file. Upgrade mhsolve.")
        if row["sweep"] != self.job.mark or not 1 <= row["point"] <= self.job.axes.size:
            raise refusal(
                self.path,
                "it was made from another problem, or with another --vary, --set or --method. "
                f"Resume with the same ones. {_ELSEWHERE}",
            )
        self.rows[row["point"] - 1] = self.job.row(row["point"] - 1, row)

    def restart(self) -> None:
        self._file.truncate(0)
        self._append(self._lines.header)

    def add(self, row: Row) -> None:
        index, line = row["point"] - 1, self._lines.line(row)
        self._append(line)
        self.rows[index], self._written[index] = row, line

    def _append(self, text: str) -> None:
        try:
            self._file.write(text.encode(errors="backslashreplace"))
            self._file.flush()
            if monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = monotonic()
        except OSError as error:
            raise unwritable(self.path, error) from None

    def finish(self) -> str:
        """Put the file in grid order, and say where it went. Until then it can be resumed."""
        lines = (self._written.get(i) or self._lines.line(self.rows[i]) for i in sorted(self.rows))
        self._file.close()  # Windows cannot replace an open file
        return write_text(self.path, [self._lines.header, *lines])


@contextmanager
def open_journal(
    path: str, form: str, job: Job, resume: bool, overwrite: bool
) -> Iterator[Journal]:
    if os.path.exists(path) and os.path.getsize(path) and not (resume or overwrite):
        raise refusal(path, "it exists. Pass --resume to go on with it, or --overwrite.")
    with _locked(path):
        with explained(path):
            file = open(path, "a+b")  # noqa: SIM115
        with file:
            journal = Journal(path, file, form, job)
            if resume:
                journal.recover()
            else:
                journal.restart()
            yield journal


@contextmanager
def _locked(path: str) -> Iterator[None]:
    """The system holds the lock, on a file beside this one, and frees it even after kill -9."""
    from filelock import FileLock, Timeout

    folder, name = os.path.split(os.path.realpath(path))
    lock = FileLock(os.path.join(folder, f".{name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise refusal(path, "another sweep is writing to it. Wait for that, or stop it.") from None
    except (OSError, NotImplementedError):
        pass  # some clusters' file systems have no locks
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):  # Windows refuses, and there filelock removes it
                os.remove(lock.lock_file)
            lock.release()
