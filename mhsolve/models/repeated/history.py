"""What a policy leads to: the exact distributions in each period, and in the long run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.dynamic.audit import PolicyAudit
from mhsolve.models.base import Row
from mhsolve.program.dynamic.chain import MOST_IN_LONG_RUN, Chain
from mhsolve.spec.problem import Problem

_FAR = 0.1  # of the mass, which has still to move after the last period that is reported
_SLOW = 1e5  # periods that it would take at the pace of that period


def described(
    problem: Problem, promise: str, audit: PolicyAudit, entries: Sequence[Sequence[Row]]
) -> tuple[list[Floats], dict[str, Any]]:
    """Each period's mass on its nodes, and the result's fields. `entries` are the policy's."""
    forever, endings = problem.formulation.periods is None, [e.name for e in problem.endings]
    chains = audit.chains * problem.formulation.history if forever else audit.chains
    masses, exits = [np.eye(1, chains[0].nodes, audit.first)[0]], []
    for chain in chains:
        exits.append(chain.exits.arrivals(masses[-1], len(endings)))
        masses.append(chain.advanced(masses[-1]))
    after = masses.pop()

    contracts = [[entry["contract"] for entry in some] for some in entries]
    nodes = [
        [[{"at": entry["state"] | {promise: entry["promise"]}, "probability": 1}] for entry in some]
        for some in entries
    ]
    groups = {
        "promise": (nodes, (promise,)),
        "state": (nodes, problem.state.names),
        "pay": (contracts, problem.choice.names),
        "input": (contracts, problem.input.names),
        "action": (contracts, problem.action.names),
    }
    fields: dict[str, Any] = {
        "distributions": {
            group: _distribution(rules, masses, names)
            for group, (rules, names) in groups.items()
            if names or group == "action"
        },
        "ended": dict(zip(endings, np.cumsum(exits, axis=0).T.tolist())),
        "notes": [],
    }
    if forever:
        fields |= _long_run(chains[0], audit.first, entries[0], endings, (masses[-1], after))
    return masses, fields


def _distribution(
    rules: Sequence[Sequence[Sequence[Row]]], masses: Sequence[Floats], names: Sequence[str]
) -> dict[str, Any]:
    """The `values` that these variables can take, and a row of `probabilities` for each period.

    A rule gives each node's rows. There is one for each period, or one for them all.
    """
    flat = [[row for rows in rule for row in rows] for rule in rules]
    points = [[tuple(map(row["at"].get, names)) for row in rows] for rows in flat]
    number = {point: i for i, point in enumerate(sorted(set().union(*points)))}
    places = [np.array([number[point] for point in some], int) for some in points]
    nodes = [np.repeat(np.arange(len(rule)), [len(rows) for rows in rule]) for rule in rules]
    chances = [np.array([row["probability"] for row in rows]) for rows in flat]
    probabilities = []
    for t, mass in enumerate(masses):
        i = min(t, len(rules) - 1)
        probabilities.append(np.bincount(places[i], mass[nodes[i]] * chances[i], len(number)))
    return {
        "values": [dict(zip(names, point)) for point in number],
        "probabilities": [row.tolist() for row in probabilities],
    }


def _long_run(
    chain: Chain,
    first: int,
    entries: Sequence[Row],
    endings: Sequence[str],
    latest: tuple[Floats, Floats],
) -> dict[str, Any]:
    """`latest` holds the mass in the last period that is reported, and in the next."""
    order = np.argsort([entry["promise"] for entry in entries], kind="stable")
    if (limit := chain.long_run(first, len(endings), order)) is None:
        note = (
            f"The long run is left out, since the path can reach more than {MOST_IN_LONG_RUN:,} "
            "pairs of a state and a promise. Raise formulation.history to follow it further."
        )
        return {"notes": [note]}
    (mass, ended), notes = limit, []
    left = abs(mass - latest[1]).sum()
    if left > max(_FAR, _SLOW * abs(latest[1] - latest[0]).sum()):
        notes.append(
            f"The long run is more than {_SLOW:,.0f} periods away at the latest pace. It may owe "
            "more to lotteries between grid points than to the economy."
        )
    visited = [(entries[node], float(mass[node])) for node in np.flatnonzero(mass).tolist()]
    means = {
        name: sum(chance * entry["expected"][name] for entry, chance in visited) / mass.sum()
        for name in (visited[0][0]["expected"] if visited else ())
    }
    nodes = [
        {"state": entry["state"], "promise": entry["promise"], "probability": chance}
        for entry, chance in visited
    ]
    found = {"nodes": nodes, "ended": dict(zip(endings, ended.tolist())), "expected": means}
    return {"long_run": found, "notes": notes}
