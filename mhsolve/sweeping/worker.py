"""What runs inside a worker. It loads no numerical library until it has been given its job."""

from __future__ import annotations

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from mhsolve.sweeping.job import Job, Row

_POLL_SECONDS = 0.2

_job: Job
_limits, _limits_lock, _limits_users = ExitStack(), threading.Lock(), 0


def start(packed_job: bytes, parent: int) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops us
    with suppress(OSError):
        os.dup2(2, 1)  # whatever a library prints must stay out of the rows
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _job = pickle.loads(packed_job)


def solve(run: range) -> list[Row]:
    return list(_job.solve(run))


def _end_with(parent: int) -> NoReturn:
    """A parent that is killed cannot stop its workers, so each watches, even in mid-solve."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(0)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread in a process that is not ours, and then put its setting back.

    Tasks may overlap in one process, so the first sets the limit and the last lifts it.
    """
    from threadpoolctl import threadpool_limits

    global _limits_users
    with _limits_lock:
        if not _limits_users:
            _limits.enter_context(threadpool_limits(1))
        _limits_users += 1
    try:
        yield
    finally:
        with _limits_lock:
            _limits_users -= 1
            if not _limits_users:
                _limits.close()
