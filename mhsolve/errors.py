"""What can go wrong, and whose fault it is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: its place, then the cause and the remedy."""

    place: str
    message: str
    excerpt: str = ""  # lines shown under the message, such as a formula with carets

    def __str__(self) -> str:
        head = f"{self.place}: {self.message}" if self.place else self.message
        return "\n".join([head, *(f"    {line}" for line in self.excerpt.splitlines())])


class ProblemError(ValueError):
    """Bad input. It lists every fault that was found, each with its place, cause and remedy."""

    def __init__(self, faults: Iterable[Fault], source: str = "") -> None:
        self.faults = tuple(faults)
        self.source = source
        super().__init__(self.faults, source)

    def __str__(self) -> str:
        prefix = f"{self.source}: " if self.source else ""
        return "\n".join(f"{prefix}{fault}" for fault in self.faults)


class NotApplicableError(ProblemError):
    """The problem is sound, but this method cannot take it."""


class SolverError(RuntimeError):
    """The numerics broke down before any answer could be given. The fault is ours."""


def refusal(place: str, message: str, excerpt: str = "") -> ProblemError:
    """A ProblemError with a single fault."""
    return ProblemError([Fault(place, message, excerpt)])


def failure(error: Exception) -> str:
    """A sentence on an error that is our fault."""
    cause = (
        "The solver failed"
        if isinstance(error, SolverError)
        else f"Unexpected {type(error).__name__}"
    )
    return f"{cause}: {str(error).rstrip('.')}."


@contextmanager
def about(source: str) -> Iterator[None]:
    """Name the file in any ProblemError that does not yet name one."""
    try:
        yield
    except ProblemError as error:
        raise type(error)(error.faults, error.source or source) from None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or failing that lists them."""
    from difflib import get_close_matches

    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "None is defined."
