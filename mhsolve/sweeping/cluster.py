"""Workers of a dask.distributed cluster. The job travels to them, so they need no shared disk."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from functools import lru_cache
from itertools import islice

from mhsolve.errors import refusal
from mhsolve.sweeping.job import Job, Row
from mhsolve.sweeping.worker import one_thread
from mhsolve.version import __version__

_IN_FLIGHT = 2_000  # enough to keep a large cluster busy, without flooding its scheduler
_unpacked = lru_cache(maxsize=1)(pickle.loads)


class Cluster:
    def __init__(self, address: str) -> None:
        self._place = place = f"--scheduler {address}"
        try:
            from distributed import Client
        except ImportError:
            remedy = 'Install it: python -m pip install "dask[distributed]"'
            raise refusal(place, f"this needs dask. {remedy}") from None
        if not isinstance(address, str) or not address.strip():  # dask would start its own
            raise refusal(place, "expected the scheduler's address, as tcp://HOST:PORT.")
        try:
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            message = f"no scheduler answers there ({error}). Check the address: tcp://HOST:PORT."
            raise refusal(place, message) from None
        for log in _dask_logs():
            log.addFilter(_has_no_traceback)

    def close(self) -> None:
        """Leave the cluster running. It drops the points that are still waiting."""
        self._client.close()
        for log in _dask_logs():
            log.removeFilter(_has_no_traceback)

    def solve(self, job: Job, runs: Sequence[range]) -> Generator[Row]:
        """Rows in the order that they finish. The scheduler reassigns a dead worker's points."""
        try:
            yield from self._rows(job, runs)
        except ImportError as error:
            message = f"{error}. Install the same mhsolve on every machine."
            raise refusal(self._place, message) from None
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            message = "the scheduler was lost. Start it again, and go on with --resume."
            raise refusal(self._place, message) from None

    def _rows(self, job: Job, runs: Sequence[range]) -> Generator[Row]:
        from distributed import KilledWorker, as_completed

        # Scattered data would be lost with the worker that held it. A task is run again.
        client = self._client
        packed = client.submit(bytes, pickle.dumps(job), pure=False)
        waiting, taken, running = iter(runs), {}, as_completed(loop=client.loop)

        def submit(more: Iterable[range]) -> None:
            for run in more:
                future = client.submit(_solve, packed, run, __version__, pure=False)
                taken[future.key] = run
                running.add(future)

        submit(islice(waiting, _IN_FLIGHT))
        for future in running:
            run, rows = taken.pop(future.key), []
            try:
                rows = future.result()
            except KilledWorker:
                if len(run) > 1:  # to find which of its points is to blame
                    submit(range(index, index + 1) for index in run)
                else:
                    rows = [job.lost(run[0])]
            yield from rows
            submit(islice(waiting, 1))


def _dask_logs() -> list[logging.Logger]:
    """Each of them, since a logger's filter does not apply to its children."""
    names = list(logging.root.manager.loggerDict)
    return [logging.getLogger(name) for name in names if name.split(".")[0] == "distributed"]


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Dask logs pages of them when the scheduler is lost, which we report in a line."""
    return not record.exc_info


def _solve(packed: bytes, run: range, version: str) -> list[Row]:
    if version != __version__:
        raise ImportError(f"a worker has mhsolve {__version__}, and this machine {version}")
    with one_thread():
        return list(_unpacked(packed).solve(run))
