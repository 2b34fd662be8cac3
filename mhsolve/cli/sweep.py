"""`mhsolve sweep`."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.progress import progress
from mhsolve.cli.streams import is_terminal, show, tell, warn
from mhsolve.errors import did_you_mean, refusal
from mhsolve.report.destination import is_stream
from mhsolve.report.document import counted
from mhsolve.sweeping.axes import matlab_doubt, parse_axes
from mhsolve.sweeping.job import Job, Row
from mhsolve.sweeping.journal import Lines
from mhsolve.sweeping.running import FORMATS, make_job, run_job


def sweep(
    file: str,
    vary: Sequence[str],
    method: str | None,
    settings: Sequence[str] | None,
    form: str | None,
    output: str | None,
    resume: bool,
    overwrite: bool,
    jobs: int | None,
    scheduler: str | None,
    plot: str | None,
    plot_columns: str | None,
    time_limit: float | None,
) -> int:
    delivery = Delivery(form, output, [file], FORMATS, plot)
    problem = load_problem(file, settings, delivery)
    numbers = [name for name, value in problem.parameters.items() if isinstance(value, int | float)]
    job = make_job(problem, parse_axes(vary, numbers), method, time_limit)
    warn(filter(None, map(matlab_doubt, vary)))
    axes = {job.axis_columns[name]: x for name, x in job.axes.values.items() if len(x) > 1}
    if plot and len(axes) not in (1, 2):
        raise refusal("--plot", f"it draws one axis or two, and this sweep varies {len(axes)}.")
    drawn = _columns_to_plot(plot_columns, plot, job)
    path = None if delivery.path is None or is_stream(delivery.path) else delivery.path

    if output or is_terminal(sys.stderr):  # a pipeline stays quiet
        tell(*job.axes.described())

    rows: dict[int, Row] = {}
    solved = run_job(job, jobs, scheduler, path, delivery.format, resume, overwrite, warn)
    try:
        with closing(solved), progress() as display:

            def kept() -> Iterator[Row]:
                for row in solved:
                    rows[row["point"]] = row
                    if output or not is_terminal(sys.stdout):  # there the rows show the progress
                        display.count(len(rows), job.axes.size)
                    yield row

            if path is not None:
                list(kept())
            elif not _stream(_in_order(kept(), Lines(delivery.format, job.columns)), delivery):
                return exits.DONE
    except KeyboardInterrupt:
        saved = f" {path} has them. Run this again with --resume." if path else ""
        tell(f"Interrupted after {len(rows):,} of {counted(job.axes.size, 'point')}.{saved}")
        return exits.INTERRUPTED

    ordered = [rows[point] for point in sorted(rows)]
    if plot:
        from mhsolve.report.plots.sweeps import Sweep, sweep_figure

        delivery.draw(sweep_figure(problem, Sweep(axes, ordered), drawn), plot)
    return _verdict(ordered, path, problem.solver.lagrangian.raw)


def _columns_to_plot(names: str | None, plot: str | None, job: Job) -> list[str]:
    if names is None:
        return []
    if plot is None:
        raise refusal("--plot-columns", "there is no figure to draw them in. Add --plot PATH.")
    columns = [name.strip() for name in names.split(",")]
    known = [*job.figure_columns, "seconds"]
    for name in columns:
        if name not in known:
            raise refusal("--plot-columns", f"no column is '{name}'. {did_you_mean(name, known)}")
    return list(dict.fromkeys(columns))


def _in_order(rows: Iterable[Row], lines: Lines) -> Iterator[str]:
    """A stream cannot be sorted later, so each row waits for those before it."""
    early, due = {}, 1
    for row in rows:
        early[row["point"]] = row
        while due in early:
            yield lines.header * (due == 1) + lines.line(early.pop(due))
            due += 1


def _stream(lines: Iterable[str], delivery: Delivery) -> bool:
    """False if the reader left."""
    if delivery.path is None:
        return all(show([line]) for line in lines)
    delivery.write(lines)
    return next(iter(lines), None) is None


def _verdict(rows: list[Row], path: str | None, raw: bool) -> int:
    codes = [exits.of_status(row["status"], raw) for row in rows]
    unsettled = [
        row for row, code in zip(rows, codes) if code not in (exits.DONE, exits.INFEASIBLE)
    ]
    counts = Counter(row["status"] for row in rows)
    if path or set(counts) != {"optimal"}:
        tally = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
        tell(f"{counted(len(rows), 'point')}{f' in {path}' * bool(path)}: {tally}.")
    for row in unsettled[:1]:
        tell(f"Point {row['point']} is {row['status']}. {row['message']}".strip())
    if warned := [row for row in rows if row["warnings"]]:
        first = warned[0]
        warn(
            [f"at {counted(len(warned), 'point')}, first at {first['point']}: {first['warnings']}"]
        )
    worst = (code for code in (exits.FAILED, exits.BAD_INPUT, exits.STOPPED) if code in codes)
    return next(worst, exits.DONE)
