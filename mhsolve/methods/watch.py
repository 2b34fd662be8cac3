"""The time limit, Ctrl-C and progress reports, which every method honours through one object."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

_REPORT_EVERY = 0.1  # seconds


class Stopped(Exception):
    """Time is up. A method catches this and returns the best that it has."""


class Watch:
    def __init__(
        self, time_limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        self.started = perf_counter()
        self.deadline = self.started + (time_limit or float("inf"))
        self.interrupted = False
        self.activity = "solving"
        self._progress = progress
        self._next_report = self.started + _REPORT_EVERY

    def expired(self) -> bool:
        now = perf_counter()
        if self._progress and now >= self._next_report:
            self._next_report = now + _REPORT_EVERY
            self._progress(self.activity)
        return self.interrupted or now >= self.deadline

    def check(self, activity: str = "") -> None:
        self.activity = activity or self.activity
        if self.expired():
            raise Stopped

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a request to stop. A second one interrupts as usual."""
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return

        def handle(*_: Any) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
