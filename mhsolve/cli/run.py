"""`mhsolve run`."""

import typer

from mhsolve.cli import exits, options
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.progress import progress
from mhsolve.cli.streams import tell, warn


def run(
    file: options.File,
    method: options.Method = None,
    settings: options.Settings = None,
    form: options.Format = None,
    output: options.Output = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Solve a problem, and report the optimal contract."""
    from mhsolve.result import Interrupted
    from mhsolve.solving import solve

    delivery = Delivery(form, output, [file])
    problem = options.load_problem(file, settings)
    try:
        with progress() as display:
            result = solve(problem, method, time_limit=time_limit, progress=display.activity)
        code = exits.OF_STATUS.get(result.status, exits.FAILED)
    except Interrupted as interruption:
        result, code = interruption.result, exits.INTERRUPTED
    if result.status == "approximate" and problem.solver.lagrangian.raw:
        code = exits.DONE

    def document():  # type: ignore[no-untyped-def]
        from mhsolve.report.document import Facts, Heading, table

        rows = result.records()
        facts = [(n, str(getattr(result, n))) for n in ("method", "status", "objective", "gap")]
        body = [table(list(rows[0]), [list(r.values()) for r in rows])] if rows else []
        return [Heading(result.title), Facts(facts), *body]

    delivery.report(result.to_dict, document, result.records)
    warn(result.warnings)
    if result.message:
        tell(f"{file}: {result.message}")
    raise typer.Exit(code)
