"""`mhsolve verify`."""

from __future__ import annotations

from collections.abc import Sequence

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.cli.streams import tell
from mhsolve.errors import about
from mhsolve.report.tools import listed_faults, verification_document
from mhsolve.tools import verification


def verify(
    file: str,
    result: str,
    settings: Sequence[str] | None,
    form: str | None,
    output: str | None,
    exact: bool,
) -> int:
    delivery = Delivery(form, output, [file, result], ("table", "json"))
    problem = load_problem(file, settings, delivery)
    with about(result):
        audit = verification.verify(problem, verification.read_saved(result), exact)
    delivery.report(lambda: audit, lambda: verification_document(audit))
    tell(*(f"{result}: {fault}" for fault in listed_faults(audit)))
    return exits.DONE if audit["valid"] else exits.FAILED
