"""Worker processes on this machine.

Each is a fresh interpreter that runs `mhsolve.sweeping.worker`. Unlike multiprocessing's, it never
imports the user's script, which therefore needs no `__main__` guard.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from mhsolve.errors import SolverError
from mhsolve.sweeping import THREAD_VARIABLES
from mhsolve.sweeping.job import Job, Row

_ATTEMPTS = 3  # workers that may die on one point


def cores() -> int:
    """Those that this process may use, which under a batch system are not all the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_this_process(job: Job, points: Sequence[int]) -> Generator[Row]:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield from map(job.solve, points)


def in_processes(job: Job, points: Sequence[int], count: int) -> Generator[Row]:
    """Rows in the order that they finish."""
    waiting, finished = deque(points), SimpleQueue[Row | Exception]()
    workers = [_Worker(job) for _ in range(count)]

    def feed(worker: _Worker) -> None:
        try:
            while (index := _next(waiting)) is not None:
                finished.put(worker.solve(index))
        except Exception as error:
            finished.put(error)
        finally:
            worker.bury()

    feeders = [threading.Thread(target=feed, args=(worker,), daemon=True) for worker in workers]
    try:
        for feeder in feeders:
            feeder.start()
        for _ in points:
            if isinstance(row := finished.get(), Exception):
                raise SolverError(f"a worker process could not be run: {row}")
            yield row
    finally:
        waiting.clear()
        for worker in workers:
            worker.dismiss()
        for feeder in filter(threading.Thread.is_alive, feeders):
            feeder.join()


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


class _Worker:
    """One process at a time: if it dies, another takes its place and its point."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._process: subprocess.Popen[bytes] | None = None
        self._dismissed = False

    def solve(self, index: int) -> Row:
        for _ in range(_ATTEMPTS):
            try:
                if self._process is None:
                    self._start()
                if self._dismissed:
                    break
                return self._ask(index)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                self.bury()
                if self._dismissed:
                    break
        return self._job.lost(index)

    def _start(self) -> None:
        settings = dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "mhsolve.sweeping.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | settings,
            start_new_session=True,  # Ctrl-C is for the parent, which then dismisses it
        )
        self._ask(self._job)

    def _ask(self, message: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def dismiss(self) -> None:
        """Stop it from another thread."""
        self._dismissed = True
        if (process := self._process) is not None:
            process.kill()

    def bury(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(BrokenPipeError), process:
                process.kill()
