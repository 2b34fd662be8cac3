"""The problem file of a repeated contract: its horizon, states and endings."""

from __future__ import annotations

from typing import Any

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.draft import Draft
from mhsolve.spec.formulation import INFORMATION, formulation, read_hidden, read_point
from mhsolve.spec.problem import Ending, Formula
from mhsolve.spec.reader import Section, is_test, needed, reported
from mhsolve.spec.schema import Keys

_HORIZON = ("discount", "principal_discount", "periods", "history")
KEYS = Keys(
    tables=("utility", "technology", "formulation", "transition", "endings"),
    roles=("compensation", "output", "action", "input", "promise", "state"),
    formulation=(*_HORIZON, "initial_promise", "initial_state", *INFORMATION),
    required=("output",),
    single={"promise": "the promise is the agent's lifetime utility"},
    continuous=("output",),
)


def read(draft: Draft) -> dict[str, Any]:
    section, attempt = draft.formulation, draft.attempt
    fields: dict[str, Any] = draft.utilities() | draft.technology()
    remedy = "Give the lifetime utility that the agent is promised at the start."
    form: dict[str, Any] = {
        "hidden": attempt(read_hidden, section),
        "periods": attempt(_count, section, "periods", "an infinite horizon"),
        "history": attempt(_count, section, "history", "the default"),
        "discount": attempt(_discount, section, "discount"),
        "initial_promise": attempt(section.number, "initial_promise", remedy=remedy),
        "initial_state": attempt(_initial_state, draft),
    }
    if "principal_discount" in section:
        form["principal_discount"] = attempt(_discount, section, "principal_discount")
    attempt(_check_promise, draft)
    public = _Public(draft, form["hidden"] or frozenset())
    endings = draft.root.section("endings")
    return fields | {
        "formulation": formulation(form),
        "transition": attempt(public.transition, draft.root.section("transition")),
        "endings": tuple(attempt(public.ending, endings, name) for name in endings.entries),
        "constraints": draft.constraints(),
    }


def _count(section: Section, key: str, otherwise: str) -> int | None:
    if key not in section:
        return None
    periods = section.integer(key)
    if not 1 <= periods <= limits.PERIODS:
        raise refusal(
            section.at(key),
            f"must be from 1 to the limit of {limits.PERIODS:,}, but is {periods:.10g}. Leave it "
            f"out for {otherwise}.",
        )
    return periods


def _discount(section: Section, key: str) -> float:
    discount = section.number(key, remedy="Give the discount factor, such as 0.95.")
    finite = "periods" in section or section.excuses("periods")
    if discount <= 0 or (discount >= 1 and not finite):
        rule = "above 0" if finite else "strictly between 0 and 1 on an infinite horizon"
        raise refusal(section.at(key), f"must be {rule}, but is {discount:.10g}.")
    return discount


def _check_promise(draft: Draft) -> None:
    promise, section = draft.variables["promise"], draft.formulation
    if promise.entries or promise.broken:
        return
    if "periods" not in section or section.integer("periods") != 1:
        raise refusal(
            "grids.promise",
            "missing. Give a grid of promised lifetime utility, as in promise.w = "
            "{ min = 10, max = 25, points = 50 }.",
        )


def _check_states(section: Section, draft: Draft) -> None:
    """A table whose keys are state variables needs some."""
    if draft.variables["state"].broken:
        raise reported()
    if section.entries and not draft.names("state"):
        name = next(iter(section.entries))
        raise refusal(
            section.place,
            f"there is no state. Under [grids] give one, as in state.{name} = [0, 1].",
        )


def _initial_state(draft: Draft) -> dict[str, float]:
    section, state = draft.formulation.section("initial_state"), needed(draft.role("state"))
    _check_states(section, draft)
    point = read_point(section, state)
    first = ", ".join(
        f'{grid.name} = "{grid.labels[0]}"'
        if grid.labels
        else f"{grid.name} = {grid.points[0]:.10g}"
        for grid in state.grids
    )
    for name in state.names:
        section.require(
            name, f"Say where the contract starts, as in initial_state = {{ {first} }}."
        )
    return {name: point[name] for name in state.names}


class _Public:
    """Reads transitions and endings, which follow from what both sides see in a period."""

    def __init__(self, draft: Draft, hidden: frozenset[str]) -> None:
        self.draft, self.reader = draft, draft.reader
        self.names = draft.names("state", "input", "output", "compensation")
        self.unseen: dict[str, str] = {}  # a variable that may not be used: why, and the remedy
        if "action" in hidden:
            remedy = "Let it raise the chance of an output, and use that output here."
            self.unseen |= dict.fromkeys(draft.names("action"), f"a hidden action. {remedy}")
        else:
            remedy = "Since the principal sees it, make it an input."
            self.unseen |= dict.fromkeys(draft.names("action"), f"an action. {remedy}")
        if "output" in hidden:
            remedy = (
                "The principal has only the agent's report. Add a compensation variable, which the "
                "contract sets from the report, and use that here."
            )
            self.unseen |= dict.fromkeys(draft.names("output"), f"a hidden output. {remedy}")

    def formula(self, section: Section, key: str, remedy: str, state: str = "") -> Formula:
        text, place = section.require(key, remedy), section.at(key)
        expr = self.reader.parse(text, place, value_of=state)
        for name in sorted(expr.names & self.unseen.keys()):
            raise refusal(place, f"this cannot depend on '{name}', which is {self.unseen[name]}")
        if key == "when" and not state and expr.names and not is_test(expr):
            raise refusal(place, f'"{text}" is not a test. Compare two values, as in "q == 0".')
        rule = "this may use only parameters, states, inputs, outputs and compensation"
        return self.reader.finished(expr, text, place, self.names, rule)

    def transition(self, section: Section) -> dict[str, Formula]:
        _check_states(section, self.draft)
        states = self.draft.names("state")
        section.allow(states)
        remedy = 'Under [transition] give its value in the next period; {0} = "{0}" keeps it fixed.'
        attempts = {
            name: self.reader.attempt(self.formula, section, name, remedy.format(name), name)
            for name in states
        }
        return {name: needed(formula) for name, formula in attempts.items()}

    def ending(self, endings: Section, name: str) -> Ending:
        remedy = 'An ending is NAME = { when = "q == 0", agent = 10, principal = 0 }.'
        if not isinstance(endings.entries[name], dict):
            raise refusal(endings.at(name), f"expected a table of keys. {remedy}")
        keys = ("when", "agent", "principal")
        section = endings.section(name).allow(keys)
        attempts = [self.reader.attempt(self.formula, section, key, remedy) for key in keys]
        return Ending(name, *map(needed, attempts))
