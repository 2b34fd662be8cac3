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
from mhsolve.solvers.runner import (
    _MOST_ATTEMPTS,
    _RANK,
    Runner,
    _delivered_units,
    _other_units,
    _settled,
)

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
    """Try again in other units, where scale may have misled the LP."""
    program, outcomes = mechanism.program, []
    failure = SolverError("it found neither a contract nor a proof of infeasibility")
    scaled, fallbacks = mechanism, _other_units(program)
    for _ in range(_MOST_ATTEMPTS):
        search = Search(scaled, runner.options, runner.watch)
        try:
            menu = search.run(whole=method == "lp")
        except SolverError as error:
            failure, units = error, None
        else:
            if handed := search.climbed and method != "hybrid":
                menu.notes.append(_HANDED.format(method=method))
            outcomes.append(last := runner.certify("hybrid" if handed else method, mechanism, menu))
            units = _delivered_units(scaled.program, last)
            if _settled(last) or menu.stopped or search.gap_is_real:
                break
        if (units := units or next(fallbacks, None)) is None:
            break
        scaled = mechanism.changed(measured_units=units)
    if not outcomes:
        raise failure
    return max(outcomes, key=_merit)


def _merit(outcome: Outcome[Menu]) -> tuple[int, float]:
    return _RANK[outcome.certificate.status], -outcome.certificate.gap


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
