"""The settings of `[solver]`, one frozen class per method.

A field's metadata gives its range: `least` and `most` are inclusive, `above` is not.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

METHODS = ("lp", "dw", "hybrid", "lagrangian")


@dataclass(frozen=True)
class LinearProgramOptions:
    algorithm: Literal["simplex", "ipm"] = "simplex"
    max_nonzeros: int = field(default=50_000_000, metadata={"least": 1, "most": 2_000_000_000})


@dataclass(frozen=True)
class DantzigWolfeOptions:
    max_rounds: int = field(default=20_000, metadata={"least": 1})


@dataclass(frozen=True)
class HybridOptions:
    max_stages: int = field(default=12, metadata={"least": 1})
    starts: int = field(default=12, metadata={"least": 1, "most": 10_000})  # where not convex
    seed: int = field(default=0, metadata={"least": 0})


@dataclass(frozen=True)
class LagrangianOptions:
    """Iteration k moves the multipliers by step × (k + offset)^−decay × the violation."""

    iterations: int | None = field(default=None, metadata={"least": 1})
    step: float = field(default=1.0, metadata={"above": 0})
    offset: float | None = field(default=None, metadata={"least": 0})
    decay: float | None = field(default=None, metadata={"above": 0, "most": 1})
    # "auto" measures each row on the problem's own scales. "distance" is the paper's rule: the
    # user's units, with an incentive multiplier's step divided by |a − b|².
    scaling: Literal["auto", "distance"] = "auto"
    start: float | None = field(default=None, metadata={"least": 0})  # coupling multipliers
    incentive_start: float = field(default=0.0, metadata={"least": 0})
    window: float | None = field(default=None, metadata={"above": 0, "most": 1})  # share averaged
    raw: bool = False  # return the average itself, which is only nearly feasible
    trace: bool = False


@dataclass(frozen=True)
class SolverOptions:
    method: Literal["auto", "lp", "dw", "hybrid", "lagrangian"] = "auto"
    tolerance: float = field(default=1e-9, metadata={"least": 1e-14, "most": 1e-2})
    time_limit: float | None = field(default=None, metadata={"above": 0})
    lp: LinearProgramOptions = LinearProgramOptions()
    dw: DantzigWolfeOptions = DantzigWolfeOptions()
    hybrid: HybridOptions = HybridOptions()
    lagrangian: LagrangianOptions = LagrangianOptions()
