"""Standard output and error, which may be a closed pipe or unable to show Unicode."""

from __future__ import annotations

import codecs
import errno
import io
import os
import sys
from collections.abc import Iterable
from typing import TextIO

from mhsolve.errors import refusal

_IN_ASCII = {"≥": ">=", "≤": "<=", "−": "-", "×": "x", "─": "-", "━": "=", "…": "...", "·": "*"}


def _respelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


def prepare_streams() -> None:
    codecs.register_error("mhsolve", _respelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mhsolve")


def use_utf8() -> None:
    """For what a program will read. A Windows pipe would otherwise get the locale's code page."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="mhsolve")


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def show(pieces: Iterable[str]) -> bool:
    """Write to standard output. The answer is False once nobody is reading."""
    try:
        _write(sys.stdout, pieces)
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL:
            return False
        raise refusal("standard output", f"cannot write to it: {error.strerror}.") from None
    return True


def tell(*lines: str) -> None:
    """Write to standard error, exactly as given."""
    try:
        _write(sys.stderr, (f"{line}\n" for line in lines))
    except OSError:
        return  # there is nowhere left to complain


def warn(warnings: Iterable[str]) -> None:
    tell(*(f"warning: {warning}" for warning in warnings))


def _write(stream: TextIO | None, pieces: Iterable[str]) -> None:
    if stream is None:  # the shell closed it
        return
    try:
        stream.writelines(pieces)
        stream.flush()
    except OSError:
        # What is left in the buffer would fail again, and noisily, when Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise
