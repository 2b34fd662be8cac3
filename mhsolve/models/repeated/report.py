"""The first period's contract, the value function with its policy, and what happens over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.models.moral_hazard import report as moral_hazard
from mhsolve.models.repeated.regimes import frictions
from mhsolve.models.repeated.result import RepeatedResult
from mhsolve.report.document import (
    MOST_ROWS,
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    point,
    table,
    thinned,
)
from mhsolve.report.headline import labelled
from mhsolve.report.noise import cleaned
from mhsolve.report.schedule import Row, grouped
from mhsolve.spec.problem import Problem

_PERIODS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500)
_MOST_STATES = 4  # whose policy is shown
_PROMISES_EACH = 7  # shown for each of several states
_WIDTH, _GUTTER = 80, 3  # characters in a line, and between columns
_LIKELIEST = 8  # nodes of the long run


def stated(problem: Problem) -> str:
    form = problem.formulation
    horizon = "for ever" if form.periods is None else f"for {counted(form.periods, 'period')}"
    words = [f"a contract repeated {horizon}", f"discount {number(form.discount)}"]
    if form.principal_discount not in (None, form.discount):
        words[-1] += f" (the principal's {number(form.principal_discount)})"
    return ", ".join([*words, *(frictions(problem) or ["full information"])])


def objective(problem: Problem) -> str:
    form = problem.formulation
    state = f", {point(labelled(form.initial_state, problem))}" if problem.state.grids else ""
    return f"the principal's value at the promise {number(form.initial_promise)}{state}"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    endings = problem.endings if problem.formulation.periods is None else ()
    ended = [("long_run", "ended", ending.name) for ending in endings]
    return [("break_even_promise",), ("value_error",), *ended]


def body(result: RepeatedResult, problem: Problem) -> list[Piece]:
    even = "none found"
    if result.break_even_promise is not None:
        even = f"at the promise {number(result.break_even_promise)}"
    error, residual = number(result.value_error, 2), number(result.bellman_residual, 2)
    accuracy = f"within {error} at every promise; Bellman residual {residual}"
    return [
        Facts([("Break-even", even), ("Values", accuracy)]),
        Paragraph("In the first period, from the initial promise:"),
        *moral_hazard.contract_and_prices(result, problem),
        *_policy(result),
        *_over_time(result),
        *_long_run(result),
    ]


def by_state(result: RepeatedResult) -> dict[str, list[Row]]:
    """The first period's policy, under each state's name."""
    first = [entry for entry in result.policy if entry["period"] in (None, 1)]
    return grouped(first, lambda entry: point(entry.get("state", {})))


def going_on(result: RepeatedResult) -> int:
    """The number of periods that the contract may reach."""
    return int(np.any(result.distributions["promise"]["probabilities"], axis=1).sum())


def numeric(distribution: dict[str, Any]) -> list[str]:
    """Its variables that are not labels."""
    return [name for name, x in distribution["values"][0].items() if not isinstance(x, str)]


def moments(distribution: dict[str, Any], name: str) -> tuple[Floats, Floats]:
    """A variable's mean and standard deviation in each period, if the contract has not ended."""
    values = np.array([at[name] for at in distribution["values"]])
    chances = np.array(distribution["probabilities"])
    chances = chances[chances.any(1)]
    chances /= chances.sum(1, keepdims=True)
    mean = chances @ values
    spread = np.sqrt(abs(chances * (values - mean[:, None]) ** 2).sum(1))
    return mean, np.where(spread > 1e-12 * abs(mean), spread, 0.0)


def _tables(key: str, keys: Sequence[Any], columns: dict[str, Sequence[Any]]) -> list[Piece]:
    """One table, or several with the same first column if it would be too wide."""
    for count in range(1, len(columns) + 1):
        tables = [
            table([key, *names], zip(keys, *(columns[name] for name in names)))
            for names in (some.tolist() for some in np.array_split(list(columns), count))
        ]
        widths = ([max(map(len, c)) for c in zip(each.header, *each.rows)] for each in tables)
        if all(sum(own) + _GUTTER * (len(own) - 1) <= _WIDTH for own in widths):
            break
    return [*tables]


def _policy(result: RepeatedResult) -> list[Piece]:
    states, roles = by_state(result), result.roles
    means = {name: f"E[{name}]" for name in (*roles["action"], *roles["input"], *roles["choice"])}
    means |= {name: f"E[next {name}]" for name in roles["promise"]}
    w, pieces, count = (roles["promise"] or ["w"])[0], list[Piece](), 0
    for state in thinned(list(states), _MOST_STATES):
        shown = thinned(states[state], _PROMISES_EACH if len(states) > 1 else MOST_ROWS)
        columns: dict[str, Sequence[Any]] = {f"s({w})": [entry["value"] for entry in shown]}
        for name in (name for name in means if name in result.expected):
            columns[means[name]] = [entry["expected"][name] for entry in shown]
        if getattr(result, "ended", None):
            columns["P(ends)"] = [chance_of_ending(entry) for entry in shown]
        when = "" if shown[0]["period"] is None else ", in the first period"
        where = f", {state}" if state else ""
        pieces.append(Heading(f"The principal's value and policy at each promise{where}{when}"))
        pieces += _tables(w, [entry["promise"] for entry in shown], columns)
        count += len(shown)
    if count < (total := sum(map(len, states.values()))):
        what = "pairs of a state and a promise" if len(states) > 1 else "promises"
        text = f"Showing {count} of {total:,} {what}. --policy FILE.csv writes them all."
        pieces.append(Paragraph(text, aside=True))
    return pieces


def chance_of_ending(entry: Row) -> float:
    return sum(row["probability"] for row in entry["contract"] if row["ending"] is not None)


def _over_time(result: RepeatedResult) -> list[Piece]:
    last, ended = going_on(result), getattr(result, "ended", {})
    periods = [t for t in _PERIODS if t < last] + [last]
    paths: dict[str, Any] = {f"P({name})": chances for name, chances in ended.items()}
    for group in ("state", "promise", "input", "pay", "action"):
        for name in numeric(result.distributions[group]) if group in result.distributions else ():
            mean, spread = moments(result.distributions[group], name)
            paths[f"E[{name}]"] = mean
            if group == "promise" or (group == "pay" and spread.any()):
                paths[f"sd[{name}]"] = spread
    columns: dict[str, Sequence[Any]] = {
        name: [path[t - 1] for t in periods] for name, path in paths.items()
    }
    note = "--format json gives every period's whole distribution."
    if ended:
        note = (
            "P is the chance that an ending has come by the end of the period. The rest is among "
            f"the contracts that go on. {note}"
        )
    return [
        Heading("Over time, from the initial promise"),
        *_tables("period", periods, columns),
        Paragraph(note, aside=True),
    ]


def _long_run(result: RepeatedResult) -> list[Piece]:
    if not hasattr(result, "long_run"):
        return []
    nodes, roles, lines = result.long_run["nodes"], result.roles, []
    if ended := result.long_run["ended"]:
        lines.append(("Ended", ", ".join(f"{name} {number(p)}" for name, p in ended.items())))
    means, scale = result.long_run["expected"], result.distributions["pay"]["values"]
    sizes = {n: max(abs(at[n]) for at in scale) for n in numeric(result.distributions["pay"])}
    if means:
        lines.append(("Means", point({n: cleaned(x, sizes.get(n)) for n, x in means.items()})))
    pieces: list[Piece] = [Heading("In the long run"), Facts(lines)]
    likeliest = sorted(nodes, key=lambda node: -node["probability"])[:_LIKELIEST]
    rows = [
        [*node["state"].values(), node["promise"], node["probability"]]
        for node in nodes
        if node in likeliest
    ]
    if rows:
        pieces.append(table([*roles.get("state", ()), *roles["promise"], "probability"], rows))
    if len(rows) < len(nodes):
        text = f"Showing the {len(rows)} likeliest of {len(nodes):,}. --format json gives them all."
        pieces.append(Paragraph(text, aside=True))
    return pieces
