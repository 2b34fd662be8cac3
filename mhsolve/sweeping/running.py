"""Run a sweep: decide what is still to be solved, who solves it, and where the rows go."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from typing import Any

from mhsolve.errors import refusal
from mhsolve.planning import known_method
from mhsolve.report.destination import check_writable, implied_format, saved_elsewhere
from mhsolve.solving import check_request
from mhsolve.spec.problem import Problem
from mhsolve.sweeping.axes import Axes
from mhsolve.sweeping.cluster import Cluster
from mhsolve.sweeping.job import Job, Row
from mhsolve.sweeping.journal import open_journal
from mhsolve.sweeping.processes import cores, in_processes, in_this_process

FORMATS = ("csv", "json")
_RETRIED = ("failed", "stopped")  # more memory or more time may settle these


def sweep(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    method: str | None = None,
    *,
    time_limit: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Solve at every point of the product of `vary`, and return a flat row for each, in order.

    `vary` maps names, as `load` takes them in `overrides`, to lists of values. A point that is
    infeasible, invalid or fails is a row with that status. With `output`, a .csv or .jsonl file,
    rows are saved as they finish, and `resume` solves only those that the file lacks. `progress`
    is called with the number of points done and their total.
    """
    job = make_job(problem, vary, method, time_limit)
    path = None if output is None else os.fsdecode(output)
    if path is not None:
        check_writable(path, problem.files)
    rows = []
    form = implied_format(path, FORMATS)
    with closing(run_job(job, jobs, scheduler, path, form, resume, overwrite, _warn)) as solved:
        for row in solved:
            rows.append(row)
            if progress is not None:
                progress(len(rows), job.axes.size)
    return sorted(rows, key=lambda row: row["point"])


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=4)


def make_job(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    method: str | None,
    time_limit: float | None,
) -> Job:
    check_request(problem, time_limit)
    return Job.of(problem, Axes.of(vary), method and known_method(method), time_limit)


def run_job(
    job: Job,
    jobs: int | None,
    scheduler: str | None,
    path: str | None,
    form: str,
    resume: bool,
    overwrite: bool,
    warn: Callable[[list[str]], None],
) -> Generator[Row]:
    """Each point's row once: first those that the file holds, then the rest as they finish."""
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise refusal("--jobs", f"{jobs} is not a number of workers. Give 1 or more.")
    if jobs is not None and scheduler is not None:
        raise refusal("--jobs", "with --scheduler, the cluster has the workers. Leave one out.")
    if resume and overwrite:
        raise refusal("--resume", "it keeps the rows that --overwrite would discard. Choose one.")
    if resume and path is None:
        raise refusal("--resume", "there is no file to go on with. Name it with --output.")
    with ExitStack() as stack:
        # Before the file is touched, so that a wrong address cannot cost an overwritten file.
        cluster = None if scheduler is None else stack.enter_context(closing(Cluster(scheduler)))
        journal = path and stack.enter_context(open_journal(path, form, job, resume, overwrite))
        saved = journal.rows if journal else {}
        done = {index: row for index, row in saved.items() if row["status"] not in _RETRIED}
        yield from done.values()
        runs = job.runs(done)
        if cluster is not None:
            solved = cluster.solve(job, runs)
        elif jobs == 1:
            solved = in_this_process(job, runs)
        else:
            solved = in_processes(job, runs, min(jobs or cores(), len(runs)))
        for row in stack.enter_context(closing(solved)):
            if row["point"] - 1 not in done:
                if journal:
                    journal.add(row)
                yield row
        if journal:
            warn(saved_elsewhere(journal.path, journal.finish()))
