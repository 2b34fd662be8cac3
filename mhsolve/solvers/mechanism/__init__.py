"""The way in for a mechanism: hidden type and hidden action together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.errors import Fault, NotApplicableError
from mhsolve.program.mechanism import Mechanism, Menu, Prices
from mhsolve.program.program import Program
from mhsolve.program.sparse import WithRows
from mhsolve.solvers import Outcome
from mhsolve.solvers.mechanism.held import Held, everything
from mhsolve.solvers.mechanism.master import whole_size
from mhsolve.solvers.mechanism.search import Search
from mhsolve.solvers.retry import RANK, attempts, is_settled
from mhsolve.solvers.runner import Runner

_HANDED = "The optimum that {method} found needs a lottery, so it handed over to hybrid."


def automatic(mechanism: Mechanism) -> str:
    return "hybrid" if mechanism.program.sure_choice and mechanism.program.continuous else "dw"


def solve(mechanism: Mechanism, method: str, runner: Runner) -> Outcome[Menu]:
    program = mechanism.program
    if not np.bincount(program.pool, minlength=mechanism.types).all():
        return runner.certify(method, mechanism, Menu([], np.zeros(0), [Prices.zero(mechanism)]))
    return runner.centred(
        program, lambda centred: _centred(replace(mechanism, program=centred), method, runner)
    )


def _centred(mechanism: Mechanism, method: str, runner: Runner) -> Outcome[Menu]:
    program = mechanism.program
    if program.sure_choice and not program.continuous:
        from mhsolve.solvers.mechanism.on_grids import best_sure

        relaxed = mechanism.changed(sure_choice=False, one_block=False)
        return best_sure(mechanism, method, _solved(relaxed, method, runner).solution, runner)
    return _solved(mechanism, method, runner)


def _solved(mechanism: Mechanism, method: str, runner: Runner) -> Outcome[Menu]:
    outcomes, gap_is_real = [], False

    def attempt(scaled: Program) -> Outcome[Menu]:
        nonlocal gap_is_real
        own = mechanism.changed(measured_units=scaled.measured_units)
        search = Search(own, runner.options, runner.watch)
        menu, gap_is_real = search.run(whole=method == "lp"), search.gap_is_real
        if handed := search.climbed and method != "hybrid":
            menu.notes.append(_HANDED.format(method=method))
        return runner.certify("hybrid" if handed else method, mechanism, menu)

    for outcome in attempts(mechanism.program, attempt):
        outcomes.append(outcome)
        if is_settled(outcome) or outcome.solution.stopped or gap_is_real:
            break
    return max(outcomes, key=_merit)


def _merit(outcome: Outcome[Menu]) -> tuple[int, float]:
    return RANK[outcome.certificate.status], -outcome.certificate.gap


def written_out(mechanism: Mechanism, runner: Runner) -> WithRows:
    """Where a deviator may gain by misreporting output, every rule for that is listed too."""
    program, outputs, types = mechanism.program, mechanism.outputs, mechanism.types
    actions = len(mechanism.part.p) if "action" in mechanism.hidden else 1
    liars = types if "type" in mechanism.hidden else 1
    rules = outputs**outputs if mechanism.misreports else 1
    size, most = whole_size(mechanism) * rules, runner.options.lp.max_nonzeros
    if size > most:
        message = (
            f"with a row for every strategy the file would pass the limit of {most:,} nonzeros. "
            "Use fewer types, actions or outputs, or raise solver.lp.max_nonzeros."
        )
        raise NotApplicableError([Fault("export", message)])
    held, keys = Held(mechanism), everything(mechanism)
    if mechanism.misreports:
        block, lie, step, *reports = np.indices(
            (program.blocks, liars, actions, *[outputs] * outputs)
        ).reshape(3 + outputs, -1)
        true, action = (program.pool[block] + lie) % types, mechanism.family.action[block] + step
        lines = np.column_stack([block, true, action % len(mechanism.part.p), *reports])
        keys = keys._replace(strategies=lines)
    held.take(keys)
    return WithRows(program, held.rows)
