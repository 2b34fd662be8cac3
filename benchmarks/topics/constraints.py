"""What the user's constraints cost. Those that do not bind are timed beside the problem without."""

from __future__ import annotations

import mhsolve
from benchmarks import peers
from benchmarks.cases import Case

_SLACK = {
    "always": "c <= 2 * abs(q) + 400 / (1 + q^2) + 110",
    "on_average": "c <= 500",
    "given_output": "c <= 3 * abs(q) + 500",
    "increasing": "c + 50 * q",
}


def unconstrained(problem: mhsolve.Problem) -> float:
    """Load plus solve, as for the case itself."""
    return float(mhsolve.solve(mhsolve.load(problem.source)).objective or 0)


def monotone_conic(problem: mhsolve.Problem) -> float:
    return peers.conic_per_action(peers.economy(problem), monotone=True)


CASES = {
    f"{file}-slack-{kind}": Case(
        file, {f"constraints.{kind}.slack": formula}, peer=f"{__name__}.unconstrained", ratio=0.67
    )
    for file in ("heavy-tails", "million")
    for kind, formula in _SLACK.items()
}
CASES["heavy-tails-monotone"] = Case(
    "heavy-tails",
    {"constraints.increasing.pay": "c"},
    peer=f"{__name__}.monotone_conic",
    agreement=1e-5,
    ratio=30,
)
