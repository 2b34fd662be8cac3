"""The audit and the bound once more, in mpmath's outward-rounded interval arithmetic.

A kind of program that can be checked so has a module here, which writes each row from its
definition and from the formulas as stated. None uses the factors or tables that solvers work on.

The problem is taken as it was read: its grids, parameters and probabilities are the doubles that
the loader made of them, and so are its constants. Doubles also decide what is discrete, namely
tests, signs and floors.

formulas   an interval for a formula's value
sums       rows as weighted sums of formulas: their value at a contract, and their maximum
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mhsolve.certificate.exact.formulas import above, cannot
from mhsolve.certificate.exact.sums import Sums
from mhsolve.certificate.verdict import Certificate, Violation

# The second is tried only if the first does not bear the doubles out. It keeps 1 − exp(−700).
_BITS = (160, 1300)
_ACCURACY = 1e-7  # of the gap that is allowed: what a cell's bound may exceed its maximum by


@dataclass(frozen=True)
class ExactAudit:
    objective: float
    scale: float
    violations: list[Violation]  # each amount is an upper bound
    max_violation: float


def confirmed(
    program: Any, solution: Any, found: Certificate[Any], tolerance: float
) -> Certificate[Any]:
    """`found` with its figures proved, and judged against the same stakes.

    The contract must have passed the audit in doubles, which checks its form. A bound of `found`
    that is not finite, but does not prove infeasibility, is left alone.
    """
    name = f"{__name__}.{program.kind}"
    if find_spec(name) is None:
        raise cannot("it is only for static problems whose actions and choices are on grids")
    kind = import_module(name)
    kind.check(program)
    allowed = 0.0 if found.audit is None else tolerance * found.audit.scale
    for bits in _BITS:
        sums = Sums(bits, _ACCURACY * allowed)
        bound = kind.bound(sums, program, solution) if found.bound < math.inf else sums.iv.inf
        if found.audit is None:
            exact = replace(found, status="infeasible" if above(bound) == -math.inf else "failed")
        else:
            value, level, missed = kind.audit(sums, program, solution, found.audit)
            worst = sorted([Violation(0.0, 0.0, "mass"), *missed], reverse=True)
            most = max(violation.amount for violation in worst)
            report = ExactAudit(float((value + level).mid), found.audit.scale, worst, most)
            gap = above(bound - value)
            exact = replace(found, audit=report, bound=above(bound + level), gap=max(gap, 0.0))
            if worst[0].relative > tolerance or gap < -allowed:
                exact = replace(exact, status="approximate")
            elif found.status == "optimal" and gap > allowed:
                exact = replace(exact, status="feasible")
        if exact.status == found.status:
            break
    return exact
