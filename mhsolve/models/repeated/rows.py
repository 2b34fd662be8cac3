"""What people take to data: the policy, and histories drawn from it, as rows."""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from mhsolve.errors import refusal

if TYPE_CHECKING:
    from mhsolve.models.repeated.result import RepeatedResult

Row = dict[str, Any]
_MOST_ROWS = 2_000_000  # of a simulation, which then takes about 2 GB


def policy_rows(result: RepeatedResult) -> list[Row]:
    return [
        {key: entry[key] for key in ("period", "state", "promise", "value")} | _whole(row, entry)
        for entry in _policy(result)
        for row in entry["contract"]
    ]


def simulated(result: RepeatedResult, histories: int, seed: int) -> list[Row]:
    """With the same seed, more histories begin with the same ones."""
    policy, periods = _policy(result), len(result.distributions["promise"]["probabilities"])
    for name, value, least in (("histories", histories, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise refusal(name, f"expected a whole number from {least} up, and not {value!r}.")
    if histories * periods > _MOST_ROWS:
        raise refusal(
            "histories",
            f"{histories:,} of {periods:,} periods are past the limit of {_MOST_ROWS:,} rows. Draw "
            "fewer under each of several seeds.",
        )
    nodes = {
        (entry["period"], *entry["state"].values(), entry["promise"]): (
            entry,
            list(accumulate(row["probability"] for row in entry["contract"])),
        )
        for entry in policy
    }
    promise, state = _at_first(result, "promise"), _at_first(result, "state")
    ((name, start),), forever, rows = promise.items(), policy[0]["period"] is None, []
    for history, draws in enumerate(np.random.default_rng(seed).random((histories, periods)), 1):
        node = (*state.values(), start)
        for period, draw in enumerate(draws.tolist(), 1):
            entry, chances = nodes[None if forever else period, *node]
            row = _whole(entry["contract"][bisect_right(chances, draw * chances[-1])], entry)
            del row["probability"], row["conditional"]
            now = {"state": entry["state"], "promise": entry["promise"]}
            rows.append({"history": history, "period": period} | now | row)
            if row.get("ending") is not None:
                break
            node = (*row.get("next_state", {}).values(), row["at"].get(name))
    return rows


def _at_first(result: RepeatedResult, group: str) -> Row:
    found = result.distributions.get(group)
    return found["values"][np.argmax(found["probabilities"][0])] if found else {}


def _policy(result: RepeatedResult) -> list[Row]:
    if not result.contract:
        reason = result.message or f"The status is {result.status}."
        raise refusal("policy", f"there is none. {reason}")
    return result.policy


def _whole(row: Row, entry: Row) -> Row:
    """A copy with the same columns whether or not the contract goes on."""
    ended = "next_state" in row and row["next_state"] is None
    return row | ({"next_state": dict.fromkeys(entry["state"])} if ended else {})
