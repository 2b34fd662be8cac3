"""What a policy leads to: the exact distributions in each period, and in the long run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.models.base import Row
from mhsolve.program.dynamic.chain import Chain


def followed(chains: Sequence[Chain], first: int, endings: int) -> tuple[list[Floats], Floats]:
    """From the first node: each period's mass on its nodes, and the mass that has ended after it.

    The second is (periods, endings).
    """
    masses, ended = [np.eye(1, chains[0].nodes, first)[0]], []
    for chain in chains:
        ended.append(chain.exits.arrivals(masses[-1], endings))
        masses.append(chain.advanced(masses[-1]))
    return masses[:-1], np.cumsum(ended, axis=0)


def distribution(
    rules: Sequence[Sequence[Sequence[Row]]], masses: Sequence[Floats], names: Sequence[str]
) -> dict[str, Any]:
    """The `values` that these variables can take, and a row of `probabilities` for each period.

    A rule gives each node's rows. There is one for each period, or one for them all.
    """
    flat = [[row for rows in rule for row in rows] for rule in rules]
    points = [tuple(row["at"][name] for name in names) for rows in flat for row in rows]
    number = {point: i for i, point in enumerate(sorted(set(points)))}
    places = np.split(
        np.array([number[point] for point in points], int), np.cumsum([len(rows) for rows in flat])
    )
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


def long_run(
    chain: Chain, first: int, entries: Sequence[Row], endings: Sequence[str]
) -> dict[str, Any]:
    """`entries` are the policy's, one for each node."""
    mass, ended = chain.long_run(first, len(endings))
    visited = [(entries[node], float(mass[node])) for node in np.flatnonzero(mass).tolist()]
    means: Mapping[str, float] = visited[0][0]["expected"] if visited else {}
    return {
        "nodes": [
            {key: entry[key] for key in ("state", "promise")} | {"probability": chance}
            for entry, chance in visited
        ],
        "ended": dict(zip(endings, ended.tolist())),
        "expected": {
            name: sum(chance * entry["expected"][name] for entry, chance in visited) / mass.sum()
            for name in means
        },
    }
