"""The best menu and the tightest bound that a search has met, as the certificate judges them.

Values here are net of the objective's level.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.certificate.screening import with_level, without_level
from mhsolve.certificate.screening.audit import Audit
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program.screening.menu import Menu, Prices, Solution
from mhsolve.program.screening.program import Screening
from mhsolve.solvers import Outcome
from mhsolve.solvers.runner import Runner

_MANY_TYPES, _ROUNDING = 1000, 1e-7  # prices grow with the number of types, and then cancel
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
        self._audited: Menu | None = None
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
    def to_beat(self) -> float:
        """What a menu must be worth to count as better."""
        return self.value + (self.tolerance * self.audit.scale if self.audit else 0.0)

    def within(self, gap: float) -> bool:
        """Whether the best menu is within this share of its scale of the bound."""
        return self.audit is not None and self.bound - self.value <= gap * self.audit.scale

    @property
    def settled(self) -> bool:
        bound = min(self.bound, self.solution.searched_bound)
        return self._status(self.audit if self.feasible else None, bound) in (
            "optimal",
            "infeasible",
        )

    @property
    def done(self) -> bool:
        """Settled; or so nearly, among so many types, that the rest is likely to be rounding."""
        return self.settled or (self.program.types > _MANY_TYPES and self.within(_ROUNDING))

    def _status(self, audit: Audit | None, bound: float) -> str:
        return verdict(audit, bound, True, self.tolerance).status

    def offer(
        self, menu: Menu | None, prices: Prices | None = None, shadow: Prices | None = None
    ) -> bool:
        """Keep whichever of these does better. True if the menu is kept.

        Of two that are both optimal, the later is kept, so a plainer one can follow.
        """
        judged = self._judge(Solution(menu, prices))
        if judged.bound < self.bound:
            self.bound, self.solution.prices = judged.bound, prices
        if prices is not None and prices is self.solution.prices:
            self._judged = menu, prices, judged
        if judged.audit is None or judged.audit is self.audit or not self._is_better(judged.audit):
            return False
        self.audit, self.solution.menu, self.solution.shadow = judged.audit, menu, shadow
        self._audited = menu
        return True

    def _judge(self, solution: Solution) -> Certificate[Audit]:
        started, watch = perf_counter(), self.runner.watch
        known = self.audit if solution.menu is self._audited else None
        judged = without_level(self.program, solution, self.tolerance, watch, known)
        self.runner.audit_seconds += perf_counter() - started
        return judged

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
            return new.objective > self.to_beat
        return new.violations[0].relative < self.audit.violations[0].relative

    def stage(self, name: str, detail: str) -> None:
        now, value = perf_counter(), self.value + float(self.program.levels[0])
        found = {"objective": value if self.feasible else None, "seconds": now - self._clock}
        self.stages.append({"stage": name, "detail": detail, **found})
        self._clock = now
        self.runner.watch.check(f"{self.method}: stage {len(self.stages) + 1}, best {value:.9g}")

    def outcome(self, nearly: float) -> Outcome[Solution]:
        """A menu that fails the audit is given only if it misses by no more than `nearly`."""
        solution = self.solution
        is_near = self.audit is not None and self.audit.passes(nearly)
        if not self.feasible and (self.settled or solution.stopped or not is_near):
            solution.menu = None
        solution.gave_up = solution.menu is None and self.program.sure and not solution.stopped
        if self.method == "hybrid":
            solution.details = solution.details | {"stages": self.stages}
        menu, prices, judged = self._judged or (None, None, None)
        is_known = menu is solution.menu and prices is solution.prices
        if judged is None or not (is_known and judged.status == "optimal"):
            judged = self._judge(solution)
        if solution.shadow is None and self._status(self.audit, self.bound) == "optimal":
            solution.shadow = solution.prices  # prices that close the gap belong to the menu
        if solution.searched_bound == judged.bound < self.bound:
            solution.notes.append(_SEARCHED)
            if judged.audit is not None and not judged.contradicted:
                solution.details = solution.details | {"bound_kind": "solver"}
        certificate = with_level(self.program, solution, judged, self.tolerance)
        return Outcome(self.method, solution, certificate)
