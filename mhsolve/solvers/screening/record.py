"""The best menu and the tightest bound that a search has met, as the certificate judges them."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.certificate.screening.audit import Audit
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program.screening.menu import Menu, Prices, Solution
from mhsolve.program.screening.program import Screening
from mhsolve.solvers import Outcome
from mhsolve.solvers.runner import Runner

_SEARCHED = (
    "The bound is from HiGHS's branch and bound, which mhsolve does not check. The saved "
    "certificate gives only the bound with lotteries."
)


class Record:
    def __init__(self, program: Screening, method: str, runner: Runner) -> None:
        self.program, self.method, self.runner = program, method, runner
        self.tolerance = runner.options.tolerance
        self.solution = Solution()
        self.audit: Audit | None = None
        self.bound = np.inf
        self.stages: list[dict[str, Any]] = []
        self._clock = perf_counter()
        self._judged: tuple[Menu | None, Prices | None, Certificate[Audit]] | None = None

    @property
    def feasible(self) -> bool:
        return self.audit is not None and self.audit.passes(self.tolerance)

    @property
    def value(self) -> float:
        return self.audit.objective if self.audit is not None and self.feasible else -np.inf

    @property
    def settled(self) -> bool:
        bound = min(self.bound, self.solution.searched_bound)
        return self._status(self.audit if self.feasible else None, bound) in (
            "optimal",
            "infeasible",
        )

    def _status(self, audit: Audit | None, bound: float) -> str:
        return verdict(audit, bound, True, self.tolerance).status

    def offer(
        self, menu: Menu | None, prices: Prices | None = None, shadow: Prices | None = None
    ) -> bool:
        """Keep whichever of these does better. True if the menu is kept.

        Of two that are both optimal, the later is kept, so a plainer one can follow.
        """
        judged = self.runner.certify(self.method, self.program, Solution(menu, prices)).certificate
        if judged.bound < self.bound:
            self.bound, self.solution.prices = judged.bound, prices
        if prices is not None and prices is self.solution.prices:
            self._judged = menu, prices, judged
        if judged.audit is None or not self._is_better(judged.audit):
            return False
        self.audit, self.solution.menu, self.solution.shadow = judged.audit, menu, shadow
        return True

    def _is_better(self, new: Audit) -> bool:
        if self.audit is None:
            return bool(
                np.isfinite(new.objective) and new.violations[0].kind in ("row", "lie", "mass")
            )
        bound = min(self.bound, self.solution.searched_bound)
        ranks = [
            ("approximate", "feasible", "optimal").index(self._status(a, bound))
            for a in (new, self.audit)
        ]
        if ranks[0] != ranks[1] or ranks[0] == 2:
            return ranks[0] >= ranks[1]
        if ranks[0] == 1:
            return new.objective > self.audit.objective + self.tolerance * new.scale
        return new.violations[0].relative < self.audit.violations[0].relative

    def stage(self, name: str, detail: str) -> None:
        now, value = perf_counter(), self.value if self.feasible else None
        self.stages.append(
            {"stage": name, "detail": detail, "objective": value, "seconds": now - self._clock}
        )
        self._clock = now
        self.runner.watch.check(
            f"{self.method}: stage {len(self.stages) + 1}, best {self.value:.9g}"
        )

    def outcome(self, nearly: float) -> Outcome[Solution]:
        """A menu that fails the audit is given only if it misses by no more than `nearly`."""
        solution = self.solution
        is_near = self.audit is not None and self.audit.passes(nearly)
        if not self.feasible and (self.settled or solution.stopped or not is_near):
            solution.menu = None
        solution.gave_up = solution.menu is None and self.program.sure and not solution.stopped
        if self.method == "hybrid":
            solution.details = solution.details | {"stages": self.stages}
        if self._judged is not None:
            menu, prices, judged = self._judged
            if menu is solution.menu and prices is solution.prices and judged.status == "optimal":
                return Outcome(self.method, solution, judged)
        outcome = self.runner.certify(self.method, self.program, solution)
        if solution.searched_bound == outcome.certificate.bound < self.bound:
            solution.notes.append(_SEARCHED)
            if outcome.certificate.audit is not None and not outcome.certificate.contradicted:
                solution.details = solution.details | {"bound_kind": "solver"}
        return outcome
