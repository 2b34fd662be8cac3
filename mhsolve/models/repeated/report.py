"""The first period's contract, the value function with its policy, and what happens over time."""

from __future__ import annotations

from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.models.moral_hazard import report as moral_hazard
from mhsolve.models.repeated.result import RepeatedResult
from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    omitted,
    table,
    thinned,
)
from mhsolve.report.headline import formulation_words
from mhsolve.spec.problem import Problem

_PERIODS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500)


def stated(problem: Problem) -> str:
    form = problem.formulation
    horizon = "for ever" if form.periods is None else f"for {counted(form.periods, 'period')}"
    words = [f"moral hazard repeated {horizon}", f"discount {number(form.discount)}"]
    return ", ".join([*words, *formulation_words(problem)])


def objective(problem: Problem) -> str:
    return f"the principal's value at the promise {number(problem.formulation.initial_promise)}"


def sweep_columns(problem: Problem) -> list[tuple[str, ...]]:
    return [("break_even_promise",), ("value_error",)]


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
    ]


def first_states(result: RepeatedResult) -> list[dict[str, Any]]:
    return [state for state in result.policy if state["period"] in (None, 1)]


def moments(distribution: dict[str, Any], name: str) -> tuple[Floats, Floats]:
    """A variable's mean and standard deviation in each period."""
    values = np.array([at[name] for at in distribution["values"]])
    chances = np.array(distribution["probabilities"])
    mean = chances @ values
    spread = np.sqrt(abs(chances * (values - mean[:, None]) ** 2).sum(1))
    return mean, np.where(spread > 1e-12 * abs(mean), spread, 0.0)


def _policy(result: RepeatedResult) -> list[Piece]:
    states, roles = first_states(result), result.roles
    means = {name: f"E[{name}]" for name in (*roles["action"], *roles["input"], *roles["choice"])}
    means |= {name: f"E[next {name}]" for name in roles["promise"] if name in result.expected}
    rows = [[s["promise"], s["value"], *(s["expected"][n] for n in means)] for s in thinned(states)]
    w = (roles["promise"] or ["w"])[0]
    when = "" if states[0]["period"] is None else ", in the first period"
    return [
        Heading(f"The principal's value and policy at each promise{when}"),
        table([w, f"s({w})", *means.values()], rows),
        *omitted(len(rows), len(states), "promises"),
    ]


def _over_time(result: RepeatedResult) -> list[Piece]:
    columns = {}
    for group in ("promise", "pay", "action"):
        for name in result.distributions[group]["values"][0]:
            columns[f"E[{name}]"], spread = moments(result.distributions[group], name)
            if group != "action":
                columns[f"sd[{name}]"] = spread
    last = len(result.distributions["promise"]["probabilities"])
    periods = [t for t in _PERIODS if t < last] + [last]
    rows = [[t, *(column[t - 1] for column in columns.values())] for t in periods]
    return [
        Heading("Over time, from the initial promise"),
        table(["period", *columns], rows),
        Paragraph("--format json gives every period's whole distribution.", aside=True),
    ]
