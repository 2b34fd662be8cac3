"""`mhsolve check`."""

from __future__ import annotations

from collections.abc import Sequence

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.loading import load_problem
from mhsolve.report.tools import inspection_document
from mhsolve.tools.inspection import inspect


def check(file: str, settings: Sequence[str] | None, form: str | None, output: str | None) -> int:
    delivery = Delivery(form, output, [file], ("table", "json", "toml"))
    found = inspect(load_problem(file, settings, delivery))
    if delivery.format == "toml":
        from mhsolve.report.toml import toml_text

        delivery.write([toml_text(found["problem"])])
    else:
        delivery.report(lambda: found, lambda: inspection_document(found))
    return exits.DONE
