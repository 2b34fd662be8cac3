"""What is timed: each problem, its peer if it has one, and the target."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

PROBLEMS = Path(__file__).resolve().parents[1] / "problems"


@dataclass(frozen=True)
class Case:
    file: str
    overrides: dict[str, Any] = field(default_factory=dict)
    method: str | None = None
    # A function of benchmarks.peers, or the dotted name of one that takes the Problem.
    peer: str | None = None
    agreement: float = 1e-8  # relative; an interior-point peer stops sooner than a simplex one
    ratio: float | None = None  # the targets: times faster than the peer, and at most these
    seconds: float | None = None
    megabytes: float | None = None
    statuses: tuple[str, ...] = ("optimal",)  # that count as solved

    @property
    def path(self) -> Path:
        return PROBLEMS / f"{self.file}.toml"


_FIFTY: dict[str, Any] = {"a.points": 151, "q.points": 50, "c.points": 11, "c.continuous": True}
_FIFTY |= {"formulation.lotteries": "action"}
_PAPER = {"a.step": 0.00625, "solver.lagrangian.iterations": 16_000}
_PAPER |= {"solver.lagrangian.offset": 0.00625**-2}
_ENTANGLED: dict[str, Any] = {"utility.agent": "c^(0.5 + 0.05 * a) + 0.8 * sqrt(2 - a)"}

CASES = {
    "karaivanov": Case("karaivanov", peer="textbook_lp", seconds=0.003),
    "prescott-153": Case("prescott", {"a.step": 0.0125}, peer="textbook_lp", ratio=500),
    "prescott-305": Case(
        "prescott", {"a.step": 0.00625}, peer="textbook_lp", ratio=10_000, megabytes=150
    ),
    "prescott-305-tuned": Case("prescott", {"a.step": 0.00625}, peer="benchmarks.peers.tuned_lp"),
    "million": Case("million", peer="textbook_lp", seconds=0.01, megabytes=200),
    "fifty-outputs-dw": Case("million", _FIFTY, "dw", "conic_action_lottery", 1e-5, ratio=100),
    "fifty-outputs-hybrid": Case("million", _FIFTY, "hybrid", seconds=1),
    "heavy-tails": Case("heavy-tails", peer="conic_per_action", agreement=1e-5, ratio=150),
    "lagrangian-305": Case("prescott-lagrangian", _PAPER, None, "algorithm_two", 0.05, ratio=3),
    "taxation": Case("taxation", seconds=0.5, megabytes=400),
    "income-tax": Case("income-tax", seconds=20),
    "clubs": Case("clubs", seconds=0.1),
    "executive": Case("executive", seconds=3, statuses=("optimal", "feasible")),
    "repeated": Case("repeated", seconds=0.3),
    "non-separable-77": Case("prescott", _ENTANGLED, peer="textbook_lp"),
    "non-separable-305": Case("prescott", _ENTANGLED | {"a.step": 0.00625}),
    "10000-actions": Case("prescott", {"a.points": 10_000}, seconds=2, megabytes=500),
    "1000-outputs": Case("million", {"q.points": 1_000}),
    "100000-pay-levels": Case("prescott", {"c.points": 100_000}),
}

# Each dimension: the file, its other overrides, the key that sizes it, and the sizes.
DIMENSIONS = {
    "actions": ("prescott", {}, "a.points", (100, 300, 1_000, 3_000, 10_000, 100_000)),
    "outputs": ("million", {}, "q.points", (10, 30, 100, 300, 1_000, 10_000)),
    "pay levels": ("prescott", {}, "c.points", (100, 1_000, 10_000, 100_000, 1_000_000)),
    "actions, not separable": ("prescott", _ENTANGLED, "a.points", (30, 100, 300, 1_000, 3_000)),
}
