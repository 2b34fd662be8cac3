"""`run --policy` and `--histories`: further CSV files, for a model whose result has a policy."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mhsolve.cli.streams import warn
from mhsolve.errors import refusal
from mhsolve.models import module_of
from mhsolve.report.destination import check_writable, saved_elsewhere, write_text

if TYPE_CHECKING:
    from mhsolve.spec.problem import Problem


class PolicyFiles(NamedTuple):
    policy: str | None
    histories: str | None
    draws: int | None
    seed: int | None

    def check(self, problem: Problem, file: str, others: Sequence[str | None]) -> None:
        """Before the solve. `others` are the further files that the command writes."""
        for flag, value, least in (("--draws", self.draws, 1), ("--seed", self.seed, 0)):
            if value is not None and self.histories is None:
                raise refusal(flag, "it is for simulated histories. Add --histories FILE.csv.")
            if value is not None and value < least:
                raise refusal(flag, f"expected a whole number from {least} up, and not {value}.")
        taken = [os.path.realpath(path) for path in others if path]
        for flag, path in (("--policy", self.policy), ("--histories", self.histories)):
            if path is None:
                continue
            if not hasattr(module_of(problem.model, "result").RESULT, "simulate"):
                raise refusal(flag, "this problem has one period only. Use --format csv.")
            if os.path.splitext(path)[1].lower() not in (".csv", ".txt", ""):
                raise refusal(path, f"{flag} writes CSV. End the name in .csv.")
            if os.path.realpath(path) in taken:
                raise refusal(path, f"{flag} names a file that another option writes. Change it.")
            check_writable(path, [file, *map(str, problem.files)])
            taken.append(os.path.realpath(path))

    def write(self, result: Any) -> None:
        given = {"histories": self.draws, "seed": self.seed}
        given = {name: value for name, value in given.items() if value is not None}
        for path, rows in (
            (self.policy, lambda: result.policy_records()),
            (self.histories, lambda: result.simulate(**given)),
        ):
            if path is not None and not result.contract:
                warn([f"there is no policy, so {path} was not written."])
            elif path is not None:
                from mhsolve.report.data import csv_text

                warn(saved_elsewhere(path, write_text(path, [csv_text(rows())])))
