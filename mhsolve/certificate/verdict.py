"""The verdict: the one place that turns an audit and a bound into a status."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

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

    @property
    def gap(self) -> float:
        return math.inf if self.audit is None else max(self.bound - self.audit.objective, 0.0)


def verdict(
    audit: A | None, bound: float, proved: bool, tolerance: float, stopped: bool = False
) -> Certificate[A]:
    """`stopped` says that the solver did not finish, which excuses an open gap or no contract."""
    if audit is None:
        if bound == -math.inf:
            return Certificate("infeasible", None, bound, proved)
        return Certificate("stopped" if stopped else "failed", None, bound, proved)
    allowed = tolerance * audit.scale or sys.float_info.min
    passes = audit.violations[0].relative <= tolerance
    # A value above the bound was bought with a violation, however small that may look.
    contradicted = passes and audit.objective - bound > allowed
    feasible = passes and not contradicted
    status: Status = "feasible" if feasible else "approximate"
    if feasible and bound - audit.objective <= allowed:
        status = "optimal"
    elif stopped:
        status = "stopped"
    return Certificate(status, audit, bound, proved, contradicted)
