"""The way in for a lottery program."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mhsolve.errors import SolverError
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.solvers import Outcome
from mhsolve.solvers.runner import Runner

_NEARLY = 1e-4  # a gap below this share of the objective may be imprecision, and not a lottery
_SMALL_LP = 5_000  # below this many nonzeros, writing the LP out is quicker than decomposing it


def automatic(program: Program) -> str:
    concave = all(part.strictly_concave for part in program.parts)
    if program.schedule is not None or (program.sure_choice and program.continuous and not concave):
        return "hybrid"
    if program.continuous or program.one_block:
        return "dw"
    return "lp" if program.nonzeros <= _SMALL_LP else "dw"


def solve(program: Program, method: str, runner: Runner) -> Outcome[Solution]:
    if not program.blocks or (
        program.filled and not np.bincount(program.pool, minlength=len(program.capacity)).all()
    ):
        # Some pool has no block to fill it, which any prices show.
        nothing = Multipliers.zero(
            program, program.objective_only if program.filled else program.rhs.clip(0)
        )
        return runner.certify(method, program, Solution.empty(nothing))
    if program.schedule is not None:
        from mhsolve.solvers.pay_rules.search import best_terms

        return runner.certify(method, program, best_terms(program, runner.options, runner.watch))
    if program.sure_choice and not program.continuous:
        return _sure_on_grids(program, method, runner)
    outcome = runner.run(method, program)
    return _closed(outcome, program, runner) if program.sure_choice else outcome


def _closed(outcome: Outcome[Solution], program: Program, runner: Runner) -> Outcome[Solution]:
    """SQP stops short on a ridge or in a wide range. Unless lotteries help, dw is exact there."""
    found = outcome.certificate
    if found.status != "feasible" or found.audit is None or found.gap > _NEARLY * found.audit.scale:
        return outcome
    with suppress(SolverError):
        relaxed = runner.run("dw", replace(program, sure_choice=False)).solution
        if (exact := runner.certify("dw", program, relaxed)).certificate.status == "optimal":
            relaxed.notes.append(f"{outcome.method} left a small gap, so it handed over to dw.")
            return exact
    return outcome


def _sure_on_grids(program: Program, method: str, runner: Runner) -> Outcome[Solution]:
    """The method solves the problem with lotteries. If they matter, an integer program follows."""
    relaxed = runner.run(method, replace(program, sure_choice=False)).solution
    if all(contract.is_sure for contract in relaxed.contracts):
        return runner.certify(method, program, relaxed)
    from mhsolve.solvers.whole_numbers.lottery import best_sure

    return best_sure(program, method, relaxed, runner)


def written_out(program: Program, runner: Runner) -> Program:
    return program
