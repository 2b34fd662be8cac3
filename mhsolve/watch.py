"""The time limit, Ctrl-C and progress reports, which every method honours through one object."""

from __future__ import annotations

import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any

_REPORT_EVERY = 0.1  # seconds
_GRACE = 0.5  # seconds for work on another thread to notice that time is up
_WORKER = "mhsolve-watched"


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
        self.work: Counter[str] = Counter()  # how often each routine ran, which tests assert
        self._progress, self._owner = progress, threading.get_ident()
        self._next_report = self.started + _REPORT_EVERY

    def expired(self) -> bool:
        if self.interrupted:
            return True
        now = perf_counter()
        if self._progress and now >= self._next_report and threading.get_ident() == self._owner:
            self._next_report = now + _REPORT_EVERY
            self._progress(self.activity)
        return self.interrupted or now >= self.deadline

    def check(self, activity: str = "") -> None:
        self.activity = activity or self.activity
        if self.expired():
            raise Stopped

    def wait_for(self, work: Callable[[], object]) -> bool:
        """Run work that is slow to poll on another thread. False if time ran out before it ended.

        It is then left to stop by itself, and nothing that it uses may be touched again.
        """
        from concurrent.futures import ThreadPoolExecutor, wait

        pool = ThreadPoolExecutor(1, _WORKER)
        running = pool.submit(work)
        try:
            while not (running.done() or self.expired()):
                wait([running], _REPORT_EVERY)
            wait([running], _GRACE)
        except BaseException:
            self.interrupted = True
            raise
        finally:
            pool.shutdown(wait=(ended := running.done()))
        if ended:
            running.result()
        return ended

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Make this the watch that `current_watch` gives."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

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


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


def current_watch() -> Watch:
    """That of the solve under way, for the search of cells, which every Lagrangian runs."""
    return _current.get() or Watch()


def work_was_left_running() -> bool:
    return any(thread.name.startswith(_WORKER) for thread in threading.enumerate())
