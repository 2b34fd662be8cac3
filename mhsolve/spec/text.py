"""A file's bytes to text, however an editor, a shell or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from mhsolve import limits
from mhsolve.errors import Fault, ProblemError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook, a document or an archive",
    (b"%PDF-",): "a PDF",
    (b"{\\rtf",): "rich text",
    (b"\x1f\x8b",): "compressed",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, with `\\n` for every line end. A refusal has the path as its source."""
    return read_with_doubt(path)[0]


def read_with_doubt(path: str | os.PathLike[str]) -> tuple[str, Fault | None]:
    """The text, and a note if any of it outside comments rests on a guess at the code page."""
    name = os.fsdecode(path)
    with _refusing(name):
        return _decode(_read_bytes(name))


def read_bytes(name: str) -> bytes:
    with _refusing(name):
        return _read_bytes(name)


@contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
        return
    except FileNotFoundError:
        message = f"no such file.{_similar_file(name)}"
    except OSError as error:
        if os.path.isdir(name):
            message = "this is a directory. Name a file in it."
        elif isinstance(error, PermissionError):  # Windows says so of a file in use
            message = "the file cannot be read. Close any program that has it open, or copy it."
        else:
            message = f"the file cannot be read: {error.strerror}."
    except UnicodeError:
        message = "the file is damaged, or in an unknown encoding. Save it again as UTF-8."
    except ValueError as error:
        message = str(error)
    raise ProblemError([Fault("", message)], name)


def _read_bytes(name: str) -> bytes:
    with open(name, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= limits.FILE_BYTES:
            data = file.read(size or limits.FILE_BYTES + 1)  # a pipe has no size
            if len(data) <= limits.FILE_BYTES:
                return data
    raise ValueError(f"the file is larger than the limit of {limits.FILE_BYTES / 1e6:g} MB.")


def _similar_file(name: str) -> str:
    from difflib import get_close_matches

    folder, base = os.path.split(name)
    try:
        close = get_close_matches(base, os.listdir(folder or "."), n=1, cutoff=0.8)
    except OSError:
        return ""
    return f" Did you mean '{os.path.join(folder, close[0])}'?" if close else ""


def _decode(data: bytes) -> tuple[str, Fault | None]:
    for signatures, kind in _SIGNATURES.items():
        if data.startswith(signatures):
            raise ValueError(f"this file is {kind}. Save it as plain text (TOML or CSV).")
    encoding = _encoding(data)
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if re.search("[\0-\x08]", text):
        raise ValueError("this is a binary file. Save it as plain text (TOML or CSV).")
    text = re.sub("\r\r\n|\r\n?", "\n", text)
    return (text, None) if text.isascii() else _as_western(text)


def _as_western(text: str) -> tuple[str, Fault | None]:
    """Read the bytes that were not UTF-8 as Windows-1252.

    Code pages agree on ASCII, so a wrong guess can garble a title or a name but never a number.
    """
    western = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
    doubt = None
    if found := re.search("(?m)^[^#\n]*?[\udc80-\udcff]", text):
        line = text.count("\n", 0, found.start()) + 1
        doubt = Fault(
            f"line {line}",
            "this is not UTF-8, so it is read as Western European (Windows-1252). If letters come "
            "out wrong, save the file as UTF-8.",
        )
    return text.translate(western), doubt


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
