"""The way in for a mechanism: hidden type and hidden action together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.errors import Fault, NotApplicableError, SolverError
from mhsolve.program.mechanism import Mechanism, Menu, Prices
from mhsolve.program.sparse import WithRows
from mhsolve.solvers import Outcome
from mhsolve.solvers.mechanism.held import Held, everything
from mhsolve.solvers.mechanism.master import whole_size
from mhsolve.solvers.mechanism.search import Search
from mhsolve.solvers.runner import _RANK, Runner, _other_units, _settled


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
    """Try again in other units, where scale may have misled the LP."""
    program, outcomes = mechanism.program, []
    failure = SolverError("it found neither a contract nor a proof of infeasibility")
    for units in (None, *_other_units(program)):
        scaled = mechanism.changed(measured_units=units) if units else mechanism
        search = Search(scaled, runner.options, runner.watch)
        try:
            menu = search.run(whole=method == "lp")
        except SolverError as error:
            failure = error
            continue
        ran = method
        if search.climbed and method != "hybrid":
            ran = "hybrid"
            menu.notes.append(
                f"The optimum that {method} found needs a lottery, so it handed over."
            )
        outcomes.append(runner.certify(ran, mechanism, menu))
        if _settled(outcomes[-1]) or menu.stopped or menu.gave_up:
            break
    if not outcomes:
        raise failure
    return max(outcomes, key=lambda outcome: _RANK[outcome.certificate.status])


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
