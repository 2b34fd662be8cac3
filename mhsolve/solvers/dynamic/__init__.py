"""The way in for a dynamic program: a recursion over its steps, under one certificate.

reach       which promises can be kept
recursion   policy iteration, or backward induction
tracing     one step solved at every node, by any method
frontier    the same, much faster, where cells choose from a hull of two curves
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from time import perf_counter

from mhsolve.certificate.dynamic import certify
from mhsolve.errors import SolverError, refusal
from mhsolve.program.dynamic import DynamicProgram
from mhsolve.program.dynamic.policy import Policy
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.solvers import Outcome
from mhsolve.solvers.dynamic import frontier
from mhsolve.solvers.dynamic.recursion import SMALL_LP, Recursion
from mhsolve.solvers.runner import Runner
from mhsolve.watch import Stopped, Watch

_TINY_LP = 10_000  # nonzeros, where one LP solved once is quicker than decomposition
_GRACE = 0.7  # seconds for the certificate, once time is up


class _Overtime(Watch):
    """Expires a little after another watch does."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self.watch, self.work = watch, watch.work

    def expired(self) -> bool:
        self.watch.activity = self.activity
        if self.watch.expired():
            self.deadline = min(self.deadline, perf_counter() + _GRACE)
        return super().expired()


def automatic(program: DynamicProgram) -> str:
    step = program.widest_step
    large = step.program.nonzeros > SMALL_LP * program.states
    return "dw" if step.program.continuous or large or frontier.suits(step) else "lp"


def solve(program: DynamicProgram, method: str, runner: Runner) -> Outcome[Policy]:
    recursion, overtime = Recursion(program, method, runner), _Overtime(runner.watch)

    def attempt(careful: bool) -> Outcome[Policy]:
        policy = recursion.run(careful)
        if policy.periods and not policy.stopped:
            policy.break_even = _break_even(policy.breaking_even(program), runner)
        started = perf_counter()
        try:
            return Outcome(method, policy, certify(program, policy, tolerance, overtime))
        except Stopped:
            return without_policy("A policy had been found, but there was no time to audit it.")
        finally:
            runner.audit_seconds += perf_counter() - started

    def without_policy(note: str) -> Outcome[Policy]:
        policy = Policy([], stopped=True, notes=[note])
        return Outcome(method, policy, certify(program, policy, tolerance))

    tolerance = runner.options.tolerance
    outcome = attempt(careful=False)
    if (
        outcome.certificate.status in ("feasible", "approximate")
        and not outcome.certificate.blurred
    ):
        with suppress(SolverError):
            again = attempt(careful=True)
            outcome = min(outcome, again, key=lambda found: _shortfall(found, tolerance))
            if again.solution.stopped and outcome is not again:
                outcome.solution.stopped = True
                outcome.certificate = replace(outcome.certificate, status="stopped")
    report = outcome.certificate.audit
    if outcome.solution.stopped and report and report.violations[0].relative > tolerance:
        outcome = without_policy("The last policy that was tried did not pass the audit.")
    outcome.solution.iterations = recursion.steps
    if outcome.certificate.audit is not None:
        outcome.solution.details["break_even_promise"] = None  # unless the audit finds one
    return outcome


def _shortfall(outcome: Outcome[Policy], tolerance: float) -> tuple[float, bool, float]:
    if (report := outcome.certificate.audit) is None:
        return float("inf"), True, 0.0
    violation = max(report.violations[0].relative, tolerance)
    return violation, outcome.certificate.status != "optimal", report.value_error


def _break_even(turned: Program, runner: Runner) -> Solution | None:
    on_grid = ["lp", "dw"] if turned.nonzeros < _TINY_LP else ["dw", "lp"]
    for method in ["dw"] if turned.continuous else on_grid:
        with suppress(Stopped, SolverError):
            outcome = runner.run(method, turned)
            if outcome.certificate.status in ("optimal", "infeasible"):
                return outcome.solution
    return None


def written_out(program: DynamicProgram, runner: Runner) -> Program:
    """The first period's step, with the later periods' values solved for."""
    policy = Recursion(program, automatic(program), runner).run(careful=False)
    if not policy.periods:
        raise refusal(
            "formulation",
            "there is no first step to export, since the initial promise cannot be kept. "
            "`mhsolve run` gives the promises that can.",
        )
    return policy.first_step(program)
