"""The verdict: the one place that turns an audit and a bound into a status."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

from mhsolve.errors import Fault
from mhsolve.tolerances import BLUR_FOR_FEASIBLE, BLUR_FOR_OPTIMAL

# "failed" means neither a contract nor a proof. It becomes a SolverError, and never a result.
Status = Literal["optimal", "feasible", "approximate", "stopped", "infeasible", "failed"]


class Violation(NamedTuple):
    relative: float  # to what is at stake
    amount: float  # in the user's units
    kind: str  # such as "row", "local", "mass", "lottery", "choice", "class", "schedule", "terms"
    where: tuple[int, ...] = ()  # the coupling row; or the contract's position and its local row


class Audited(Protocol):
    """What the audit of any kind of program reports."""

    @property
    def objective(self) -> float: ...

    @property
    def scale(self) -> float:
        """The size of the objective's terms, against which a gap is judged."""

    @property
    def violations(self) -> list[Violation]:
        """At least one, the worst first."""

    @property
    def max_violation(self) -> float: ...


A = TypeVar("A", bound=Audited)


@dataclass(frozen=True)
class Certificate(Generic[A]):
    status: Status
    audit: A | None  # None if there is no contract
    bound: float  # −∞ proves that nothing is feasible, and ∞ says nothing
    proved: bool  # false if the bound rests on a scan
    contradicted: bool = False  # the contract passes the audit, yet beats the bound
    remark: str = ""  # why the status is no better, where that would not be plain
    gap: float = math.inf
    refusal: Fault | None = None  # why no answer can be given to the problem as it is stated
    blurred: bool = False  # rounding holds the status down, so trying again would not help


_BLURRED = (
    "Doubles cannot resolve what is at stake here: rounding is {:.0e} of it, since a utility is "
    "mostly a constant. Take that constant out of the utility and of its reservation level: write "
    "log1p(c / W) for log(W + c), or (c^(1 - g) - 1) / (1 - g) for crra(c, g) with g near 1."
)
_BEATEN = "The contract is worth {:.3g} more than the bound allows, so no bound is reported. {}"
_BEATEN_SCAN = "The bound rested on samples, which may have missed a peak: narrow the ranges."
_BEATEN_BY_VIOLATION = (
    "It misses a constraint by {:.3g}, which is within tolerance but may buy that much. Relax the "
    "constraints a little, or try another method."
)
_BEATEN_BY_ROUNDING = (
    "It meets every constraint as doubles compute them, so rounding has spoilt the audit or the "
    "bound. Keep the ranges clear of points where utility is vast, or try another method."
)


def verdict(
    audit: A | None,
    bound: float,
    proved: bool,
    tolerance: float,
    stopped: bool = False,
    *,
    gap: float | None = None,
    blur: float = 0.0,
) -> Certificate[A]:
    """`stopped` says that the solver did not finish, which excuses an open gap or no contract.

    `gap` is bound − objective, if a level in both would drown it. `blur` is the share of what is at
    stake that is rounding.
    """
    if audit is None:
        if bound == -math.inf:
            return Certificate("infeasible", None, bound, proved)
        return Certificate("stopped" if stopped else "failed", None, bound, proved)
    gap = bound - audit.objective if gap is None else gap
    allowed = tolerance * audit.scale or sys.float_info.min
    passes = audit.violations[0].relative <= tolerance
    # A value above the bound was bought with a violation, however small that may look.
    contradicted = passes and -gap > allowed
    blurred = blur > max(BLUR_FOR_OPTIMAL, tolerance)
    feasible = passes and not contradicted and not blur > max(BLUR_FOR_FEASIBLE, tolerance)
    status: Status = "feasible" if feasible else "approximate"
    if feasible and gap <= allowed and not blurred:
        status = "optimal"
    elif stopped:
        status = "stopped"
    remark = _BLURRED.format(blur) if blurred else ""
    if contradicted and not blurred:
        missed = audit.max_violation
        cause = _BEATEN_BY_VIOLATION.format(missed) if missed else _BEATEN_BY_ROUNDING
        cause = cause if proved else _BEATEN_SCAN
        remark = _BEATEN.format(-gap, cause)
    return Certificate(
        status, audit, bound, proved, contradicted, remark, max(gap, 0.0), blurred=blurred
    )
