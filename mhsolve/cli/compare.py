"""`mhsolve compare`."""

from __future__ import annotations

from collections.abc import Sequence

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.progress import progress
from mhsolve.cli.streams import tell
from mhsolve.errors import refusal
from mhsolve.report.tools import compared_rows, comparison_document, comparison_records
from mhsolve.tools.comparison import compare_methods, compare_regimes


def compare(
    file: str,
    methods: str | None,
    regimes: bool,
    settings: Sequence[str] | None,
    form: str | None,
    output: str | None,
    time_limit: float | None,
    digits: int | None,
) -> int:
    if regimes and methods is not None:
        raise refusal("--methods", "--regimes chooses each regime's method. Leave one of them out.")
    delivery = Delivery(form, output, [file], digits=digits)
    problem = load_problem(file, settings, delivery)
    with progress() as display:
        if regimes:
            found = compare_regimes(problem, time_limit, display.activity)
        else:
            names = None if methods is None else methods.split(",")
            found = compare_methods(problem, names, time_limit, display.activity)
    delivery.report(
        lambda: found,
        lambda: comparison_document(found, bool(problem.types)),
        lambda: comparison_records(found),
    )

    rows, conflicts = compared_rows(found), found.get("disagreements", [])
    ran = [row for row in rows if row["status"] != "not applicable"]
    raw = problem.solver.lagrangian.raw
    codes = {exits.of_status(row["status"], raw and row["method"] == "lagrangian") for row in ran}
    if conflicts or exits.FAILED in codes:
        code = exits.FAILED
    elif not ran:
        code = exits.BAD_INPUT
    elif codes == {exits.INFEASIBLE}:
        code = exits.INFEASIBLE
    else:
        code = exits.STOPPED if exits.STOPPED in codes else exits.DONE
    if code != exits.DONE:
        reasons = [
            f"{row.get('regime') or row['method']}: {row['message'] or row['status']}"
            for row in ran or rows
            if row["status"] not in ("optimal", "feasible")
        ]
        tell(*(f"{file}: {line}" for line in conflicts + reasons))
    return code
