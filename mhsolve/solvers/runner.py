"""Run a method, certify what it returns, and try again where scale may have misled it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from mhsolve.certificate import certifier
from mhsolve.certificate.bound import dual_bound, perturbed
from mhsolve.errors import SolverError
from mhsolve.options import SolverOptions
from mhsolve.program.program import Program
from mhsolve.solvers import Outcome
from mhsolve.solvers.methods import Method, method_class
from mhsolve.solvers.refinement.merge import narrowed
from mhsolve.solvers.retry import NOTHING_FOUND, RANK, attempts, is_settled
from mhsolve.tolerances import LARGER_PERTURBATIONS
from mhsolve.watch import Stopped, Watch


class Runner:
    def __init__(self, options: SolverOptions, watch: Watch) -> None:
        self.options, self.watch = options, watch
        self.audit_seconds = 0.0

    def start(self, method: str, program: Program) -> Method:
        return method_class(method)(program, self.options, self.watch)

    def certify(self, method: str, program: Any, solution: Any) -> Outcome:
        """Judge a solution to a program of any kind."""
        started = perf_counter()
        certify = certifier(program).certify
        certificate = certify(program, solution, self.options.tolerance, self.watch)
        self.audit_seconds += perf_counter() - started
        return Outcome(method, solution, certificate)

    def centred(self, program: Program, solve: Callable[[Program], Outcome]) -> Outcome:
        """Solve the program without the level of its objective, and then put that back."""
        if not (offset := program.offset):
            return solve(program)
        outcome = solve(program.centred)
        details = outcome.solution.details
        for stage in details.get("stages", ()):
            if stage["objective"] is not None:
                stage["objective"] += offset
        if "trace" in details:
            details["trace"]["dual_value"] = [x + offset for x in details["trace"]["dual_value"]]
        found = outcome.certificate
        if (audit := found.audit) is not None:
            audit = replace(audit, rows=np.append(audit.objective + offset, audit.rows[1:]))
        return replace(outcome, certificate=replace(found, audit=audit, bound=found.bound + offset))

    def run(self, method: str, program: Program) -> Outcome:
        return self.centred(program, partial(self._run, method))

    def _run(self, method: str, program: Program) -> Outcome:
        best: Outcome | None = None
        for outcome in attempts(program, partial(self._attempt, method, program)):
            best = outcome if best is None else self._better(program, best, outcome)
            solution = outcome.solution
            if solution.final or solution.stopped or solution.gave_up or is_settled(best):
                break
        if best is None or best.certificate.status == "failed":
            raise SolverError(NOTHING_FOUND)
        return self._plainest(program, best) if best.certificate.status == "optimal" else best

    def _plainest(self, program: Program, outcome: Outcome) -> Outcome:
        """Where utility is linear in a variable, a vertex gambles on its extremes for nothing."""
        for axis in range(len(program.parts[0].space.axes)):
            old = outcome.solution.contracts
            new = [narrowed(program.block(contract.block), contract, axis) for contract in old]
            if any(after is not before for after, before in zip(new, old)):
                solution = replace(outcome.solution, contracts=new)
                plainer = self.certify(outcome.method, program, solution)
                outcome = plainer if plainer.certificate.status == "optimal" else outcome
        return outcome

    def _attempt(self, method: str, program: Program, scaled: Program) -> Outcome:
        solution = self.start(method, scaled).solve(scaled)
        random = program.sure_choice and not all(c.is_sure for c in solution.contracts)
        if random and not (solution.final or solution.stopped):
            return self._hand_over(method, program)
        trusted = [part.cells for part in program.parts if not part.cells.misled]
        outcome = self.certify(method, program, solution)
        if any(cells.misled for cells in trusted) and not (is_settled(outcome) or solution.stopped):
            # The proof found a peak that the search had missed. From now on it will find those.
            return self._better(program, outcome, self._attempt(method, program, scaled))
        if outcome.certificate.status == "feasible" and not solution.final:
            return self._sharpened(outcome, scaled)
        return outcome

    def _hand_over(self, method: str, program: Program) -> Outcome:
        outcome = self.run("hybrid", program)
        outcome.solution.notes.insert(
            0, f"The optimum that {method} found needs a lottery, so it handed over to hybrid."
        )
        return outcome

    def _sharpened(self, outcome: Outcome, program: Program) -> Outcome:
        """Look for better incentive multipliers at nearly the same prices, to lower the bound."""
        from mhsolve.solvers.decomposition.pricing import Pricer

        solution = replace(outcome.solution)
        if solution.multipliers is None or solution.multipliers.own_prices is not None:
            return outcome
        if program.steep:
            given = solution.multipliers
            trials = [
                replace(given, prices=perturbed(program, given.prices, x))
                for x in (0, *LARGER_PERTURBATIONS)
            ]
            solution.multipliers = min(trials, key=lambda trial: dual_bound(program, trial))
        try:
            Pricer(program, self.watch, self.options.tolerance).sharpen(solution)
        except (Stopped, SolverError):
            return outcome
        return self._better(program, outcome, self.certify(outcome.method, program, solution))

    def _better(self, program: Program, *outcomes: Outcome) -> Outcome:
        """The better contract, with whichever multipliers bound it more tightly."""

        def merit(outcome: Outcome) -> tuple[int, float]:
            status, audit = outcome.certificate.status, outcome.certificate.audit
            if audit is None:
                return RANK[status], 0.0
            missed = status == "approximate"
            return RANK[status], -audit.violations[0].relative if missed else audit.objective

        best = max(outcomes, key=merit)
        tightest = min(outcomes, key=lambda outcome: outcome.certificate.bound)
        if tightest is best or is_settled(best):
            return best
        joined = replace(best.solution, multipliers=tightest.solution.multipliers)
        return self.certify(best.method, program, joined)
