"""Compare what a saved result says with what its contract and certificate really give."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mhsolve.certificate.verdict import Certificate
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem, Role
from mhsolve.tolerances import SAME_FIGURE, ZERO_FIGURE

# The largest violation may be rounding in a row whose terms are this much larger than any figure.
_VIOLATION_TERMS = 1e7


def figure(value: Any) -> float | None:
    """The value, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < 1e308 else None


def _allowed(found: Certificate[Any], tolerance: float) -> float:
    """By how much a value or a bound may be off."""
    assert found.audit is not None
    return float(tolerance * found.audit.scale + 4 * math.ulp(found.audit.objective))


def bears_out(saved: Mapping[str, Any], found: Certificate[Any], tolerance: float) -> bool:
    """Whether the certificate gives the bound that the file claims, or failing one, optimality."""
    if (bound := figure(saved.get("bound"))) is None:
        return found.status == "optimal"
    return found.bound <= bound + _allowed(found, tolerance)


def false_objective(
    saved: Mapping[str, Any], found: Certificate[Any], tolerance: float
) -> Iterator[str]:
    assert found.audit is not None
    worth, claimed = found.audit.objective, figure(saved.get("objective"))
    if claimed is None and saved.get("objective") is not None:
        yield f"the contract is worth {worth:.12g}, and not what is claimed"
    elif claimed is not None and not abs(claimed - worth) <= _allowed(found, tolerance):
        yield f"the contract is worth {worth:.12g}, and not the {claimed:.12g} claimed"


def false_verdicts(
    saved: Mapping[str, Any], found: Certificate[Any], tolerance: float
) -> Iterator[str]:
    """The claims of status, bound and gap that a valid contract, or the file itself, refutes."""
    assert found.audit is not None
    objective, allowed = found.audit.objective, _allowed(found, tolerance)
    status, bound, gap = saved.get("status"), figure(saved.get("bound")), figure(saved.get("gap"))
    for key in ("bound", "gap"):
        if saved.get(key) is not None and figure(saved[key]) is None:
            yield f"its {key} is not a number"
    if saved.get("bound_kind") not in (None, "proved", "numerical", "solver"):
        yield f"its bound_kind is {_brief(saved['bound_kind'])}, which is no kind of bound"
    if status not in (None, "optimal", "feasible", "approximate", "stopped"):
        yield f"its status is {status!r}, but its contract is feasible"
    if bound is not None and bound < objective - allowed:
        yield f"the contract is worth {objective:.12g}, above the bound of {bound:.12g} claimed"
    elif bound is not None and gap is not None and abs(bound - objective - gap) > 2 * allowed:
        yield f"its bound leaves a gap of {bound - objective:.3g}, and not the {gap:.3g} claimed"
    elif status == "optimal" and bound is not None and bound - objective > 2 * allowed:
        yield f"it claims to be optimal, but its own bound leaves a gap of {bound - objective:.3g}"


def false_descriptions(saved: Mapping[str, Any], problem: Problem, space: Space) -> Iterator[str]:
    """The claims about which variables there are, and which of them take any value."""
    roles, declared = saved.get("roles"), saved.get("continuous")
    for role, names in roles.items() if isinstance(roles, Mapping) else ():
        stated = getattr(problem, str(role), None)
        if isinstance(stated, Role) and names != list(stated.names):
            yield f"its {role} is not the problem's, which is {', '.join(stated.names) or 'none'}"
    ranges = [*space.free_names, *(grid.name for grid in problem.action.grids if grid.continuous)]
    for name in declared if isinstance(declared, list) else ():
        if name not in ranges:
            yield f"it claims that {_brief(name)} is continuous, but the problem has no such range"


class Comparison:
    """Walks two results side by side. What the file leaves out, it does not claim."""

    def __init__(self, true: Mapping[str, Any], sizes: Mapping[str, float]) -> None:
        """A figure under a key of `sizes` is a difference of terms of that size."""
        self.true = true
        self.unchecked: list[str] = []  # the claims within fields that have no true counterpart
        self.largest: dict[str, float] = {}  # under each key, at any depth
        self._measure("", true)
        self.overall = max(self.largest.values(), default=0.0)
        self.sizes = {"max_violation": _VIOLATION_TERMS * self.overall, **sizes}

    def _measure(self, key: str, value: Any) -> None:
        if isinstance(value, dict):
            for name, entry in value.items():
                self._measure(name, entry)
        elif isinstance(value, list):
            for entry in value:
                self._measure(key, entry)
        elif (number := figure(value)) is not None:
            self.largest[key] = max(self.largest.get(key, 0.0), abs(number))

    def faults(self, saved: Mapping[str, Any]) -> Iterator[str]:
        """The first false claim in each field."""
        for key, true in self.true.items():
            if key in saved and (fault := self._differs(key, key, saved[key], true)):
                yield fault

    def _differs(self, path: str, key: str, claimed: Any, true: Any) -> str | None:
        if true is None or claimed is None:  # a figure that is not known, or is not claimed
            if claimed is not None and (name := re.sub(r"\[\d+]", "", path)) not in self.unchecked:
                self.unchecked.append(name)
            return None
        if isinstance(true, dict) and isinstance(claimed, Mapping):
            each = (self._differs(f"{path}.{n}", n, x, true.get(n)) for n, x in claimed.items())
            return next(filter(None, each), None)
        if isinstance(true, list) and isinstance(claimed, list):
            if len(claimed) != len(true):
                return f"{path} has {len(claimed):,} entries, but should have {len(true):,}"
            fault = self._in_order(path, key, claimed, true)
            if fault and all(isinstance(row, Mapping) for row in (*claimed, *true)):
                ordered = (sorted(rows, key=_identity) for rows in (claimed, true))
                return fault if self._in_order(path, key, *ordered) else None
            return fault
        said, found = figure(claimed), figure(true)
        if said is not None and found is not None:
            agree = self._agree(key, said, found)
            return None if agree else f"{path} is {found:.12g}, and not the {said:.12g} claimed"
        if claimed == true:
            return None
        return f"{path} is {_brief(true)}, and not {_brief(claimed)} as claimed"

    def _in_order(self, path: str, key: str, claimed: list[Any], true: list[Any]) -> str | None:
        pairs = enumerate(zip(claimed, true))
        each = (self._differs(f"{path}[{i}]", key, *pair) for i, pair in pairs)
        return next(filter(None, each), None)

    def _agree(self, key: str, claimed: float, true: float) -> bool:
        if abs(claimed - true) <= SAME_FIGURE * abs(true) + ZERO_FIGURE * self.largest[key]:
            return True
        # Where terms cancel, as in a slack, two machines leave different rounding.
        noise = ZERO_FIGURE * self.sizes.get(key, self.overall)
        return abs(claimed - true) <= noise


def _identity(row: Mapping[str, Any]) -> str:
    """What a row is about, so that rows may come in any order."""
    words = [row.get(key) for key in ("club", "job", "type", "claims", "period")]
    points = [
        sorted((name, f"{x:.7g}") for name, x in at.items() if figure(x) is not None)
        for key in ("state", "at", "recommended", "deviation")
        if isinstance(at := row.get(key), Mapping)
    ]
    return repr((words, figure(row.get("promise")), points))


def _brief(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "a table"
    return f"{value!r:.40}"
