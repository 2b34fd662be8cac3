"""The exact distribution of promises, actions and pay in each period of a repeated contract."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.models.base import Row

Policy = tuple[Floats, list[list[Row]]]  # a period's promises, and the contract rows for each


def distributions(
    policies: Sequence[Policy], start: float, promise: str, groups: dict[str, Sequence[str]]
) -> dict[str, Any]:
    """Follow the chain from the initial promise, one policy per period.

    For the promise owed and for each group of variables, `values` lists the points that can occur
    and `probabilities` holds a row for each period.
    """
    distinct = list({id(policy): policy for policy in policies}.values())
    owed = np.unique(np.concatenate([promises for promises, _ in distinct]))
    states = [np.repeat(owed.searchsorted(w), [len(r) for r in rows]) for w, rows in distinct]
    flat = [[row for rows in contracts for row in rows] for _, contracts in distinct]
    chances = [np.array([row["probability"] for row in rows]) for rows in flat]
    moves = [owed.searchsorted([row["at"].get(promise, owed[0]) for row in rows]) for rows in flat]
    which = [next(i for i, p in enumerate(distinct) if p is policy) for policy in policies]

    now, path, weights = 1.0 * (owed == start), [], []
    for i in which:
        path.append(now.tolist())
        weights.append(now[states[i]] * chances[i])
        now = np.bincount(moves[i], weights[-1], len(owed))
    found: dict[str, Any] = {
        "promise": {"values": [{promise: w} for w in owed.tolist()], "probabilities": path}
    }
    for group, names in groups.items():
        points = [[row["at"][name] for name in names] for rows in flat for row in rows]
        values, index = np.unique(points, axis=0, return_inverse=True)
        indices = np.split(index.ravel(), np.cumsum([len(rows) for rows in flat]))
        found[group] = {
            "values": [dict(zip(names, point)) for point in values.tolist()],
            "probabilities": [
                np.bincount(indices[i], weight, len(values)).tolist()
                for i, weight in zip(which, weights)
            ],
        }
    return found
