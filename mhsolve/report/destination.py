"""A file to be written: checked before the work starts, and replaced whole when it ends."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import BinaryIO

from mhsolve.errors import ProblemError, refusal

_EXTENSIONS = {".tex": "latex", ".jsonl": "json", ".ndjson": "json"}


def is_stream(path: str) -> bool:
    """Whether it is a pipe, a device or one of our own descriptors, and so cannot be replaced."""
    if os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/")):
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def implied_format(path: str | None, formats: Sequence[str]) -> str:
    """The format that the path's ending names, and failing that the first."""
    extension = os.path.splitext(path or "")[1].lower()
    implied = _EXTENSIONS.get(extension, extension[1:])
    return implied if implied in formats else formats[0]


def picture_format(path: str) -> str:
    extension = os.path.splitext(path)[1].lower()
    if extension not in (".png", ".pdf", ".svg"):
        raise refusal(path or '""', "a plot's name must end in .png, .pdf or .svg.")
    return extension[1:]


def check_writable(path: str, inputs: Iterable[str] = ()) -> None:
    """Refuse a path that could not be written, or that is one of the command's own inputs."""
    if not os.path.basename(path) or os.path.isdir(path):
        raise refusal(path or '""', "this is a folder, not a file. Give a file's name.")
    if is_stream(path):
        return
    if os.path.exists(path):
        if any(os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
            raise refusal(
                path, "this would overwrite a file that is being read. Choose another name."
            )
        if not os.access(path, os.W_OK):
            raise refusal(path, "this file is read-only. Choose another name.")
    target = os.path.realpath(path)
    if not os.path.isdir(os.path.dirname(target)):
        raise refusal(path, "its folder does not exist. Create it, or choose another path.")
    with explained(path):
        with suppress(FileNotFoundError):
            os.stat(target)  # fails for a name that is too long, or a loop of links
        open(draft := _draft(target), "xb").close()
        os.remove(draft)


def save(path: str, write: Callable[[BinaryIO], object]) -> str:
    """Write a file that takes the path's place only once it is complete, and say where it went.

    A link is written through. Windows cannot replace a file that a program holds open. The work
    is then kept beside it.
    """
    with explained(path):
        if is_stream(path):
            with suppress(BrokenPipeError), open(path, "ab") as file:
                write(file)
            return path
        target = os.path.realpath(path)
        draft = _draft(target)
        try:
            with open(draft, "xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if os.path.exists(target):
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            try:
                os.replace(draft, target)
            except OSError:
                path = _free_name(target if os.path.islink(path) else path)
                os.rename(draft, path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(draft)
    return path


def write_text(path: str, pieces: Iterable[str]) -> str:
    """As UTF-8, whatever the locale."""
    encoded = (piece.encode(errors="backslashreplace") for piece in pieces)
    return save(path, lambda file: file.writelines(encoded))


def saved_elsewhere(path: str, instead: str) -> list[str]:
    """The warning that is due, if any, when `save` was given `path` and answered `instead`."""
    if instead == path:
        return []
    return [f"{path} could not be replaced: is it open in another program? Saved as {instead}."]


def _free_name(path: str) -> str:
    stem, ending = os.path.splitext(path)
    return next(name for i in count(2) if not os.path.lexists(name := f"{stem}-{i}{ending}"))


def _draft(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".mhsolve-{os.urandom(6).hex()}.tmp")


@contextmanager
def explained(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: str, error: OSError) -> ProblemError:
    remedy = "Choose another path."
    if isinstance(error, PermissionError) and os.path.isfile(path):
        remedy = "Close any program that has it open, or choose another path."
    return refusal(path, f"cannot write to it: {error.strerror or error}. {remedy}")
