"""Worker processes on this machine, by loky.

Each is a fresh interpreter. Unlike multiprocessing's, it never imports the user's script, which
therefore needs no `__main__` guard. Each has an executor to itself, since the death of one worker
ends all the others in its executor, and would not show which point was to blame.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any

from mhsolve.errors import SolverError
from mhsolve.sweeping import THREAD_VARIABLES, worker
from mhsolve.sweeping.job import Job, Row

_ATTEMPTS = 3  # workers that may die on one point
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C cannot interrupt a wait that has no end


def cores() -> int:
    """Those that this process may use, which under a batch system are not all the machine's."""
    from loky import cpu_count

    return int(cpu_count())


def in_this_process(job: Job, runs: Sequence[range]) -> Generator[Row]:
    with worker.one_thread():
        for run in runs:
            yield from job.solve(run)


def in_processes(job: Job, runs: Sequence[range], count: int) -> Generator[Row]:
    """Rows in the order that their runs finish."""
    waiting, deaths, packed = deque(runs), Counter[range](), pickle.dumps(job)
    workers = [_Worker(packed) for _ in range(count)]
    busy: dict[Future[list[Row]], tuple[_Worker, range]] = {}

    def employ(idle: _Worker) -> None:
        if waiting:
            run = waiting.popleft()
            busy[idle.submit(run)] = idle, run

    try:
        for idle in workers:
            employ(idle)
        while busy:
            for future in wait(busy, _WAKE_SECONDS, FIRST_COMPLETED).done:
                (idle, run), rows = busy.pop(future), []
                try:
                    rows = future.result()
                except BrokenExecutor:
                    idle.stop()
                    deaths[run] += 1
                    if deaths[run] < _ATTEMPTS:
                        waiting.appendleft(run)
                    elif len(run) > 1:  # to find which of its points is to blame
                        waiting.extendleft(range(index, index + 1) for index in reversed(run))
                    else:
                        rows = [job.lost(run[0])]
                employ(idle)
                yield from rows
    finally:
        for own in workers:
            own.stop()


class _Worker:
    """One process at a time: after one has stopped, the next run starts another."""

    def __init__(self, packed_job: bytes) -> None:
        self._packed_job = packed_job
        self._executor: Any = None

    def submit(self, run: range) -> Future[list[Row]]:
        try:
            if self._executor is not None:
                return self._executor.submit(worker.solve, run)
        except BrokenExecutor:  # it died between runs
            self.stop()
        try:
            return self._start(run)
        except (OSError, NotImplementedError) as error:
            raise SolverError(f"no worker process could start: {error}. Try --jobs 1") from None

    def _start(self, run: range) -> Future[list[Row]]:
        from loky import ProcessPoolExecutor

        settings = dict.fromkeys(THREAD_VARIABLES, "1") | {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),  # notebooks add Paths to it
            "PYTHONSAFEPATH": "1",  # so that a user's own random.py is not taken for Python's
            "PYTHONFAULTHANDLER": "",  # a crash is reported in its row
        }
        self._executor = ProcessPoolExecutor(
            1, initializer=worker.start, initargs=(self._packed_job, os.getpid()), env=settings
        )
        with _deaf_to_ctrl_c():
            return self._executor.submit(worker.solve, run)

    def stop(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=True)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process started now inherits this, so it prints no traceback even while it loads."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
