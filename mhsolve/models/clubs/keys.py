"""The problem file of a club economy: the kinds of firm, and the inputs that they share."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.errors import refusal
from mhsolve.spec.draft import Draft
from mhsolve.spec.problem import ClubKind, Formula, Role
from mhsolve.spec.reader import Section, describe_point, needed, reported
from mhsolve.spec.schema import Keys

KEYS = Keys(
    tables=("technology", "types", "population", "endowments", "clubs"),
    roles=("compensation", "output", "action", "input", "type"),
    required=("output",),
    single=dict.fromkeys(("compensation", "output"), "clubs make and consume one good"),
    continuous=("output",),
    named=("clubs",),
)


def read(draft: Draft) -> dict[str, Any]:
    root, attempt = draft.root, draft.attempt
    fields = draft.technology()
    action, inputs, types = draft.role("action"), draft.role("input"), draft.types()
    pairs = Role(action.grids + inputs.grids) if action and inputs else None
    names = draft.utility_names()
    return fields | {
        "types": types,
        "endowments": attempt(_endowments, root.section("endowments"), draft.variables["input"]),
        "clubs": attempt(_clubs, root.section("clubs"), names, pairs, len(types or ())),
        "constraints": draft.constraints(),
    }


def _endowments(section: Section, variables: Section) -> dict[str, float]:
    """`variables` is the table of input grids."""
    if variables.broken:
        raise reported()
    inputs = variables.entries

    def total_of(name: str) -> float:
        total = section.number(name)
        if total < 0:
            raise refusal(section.at(name), f"cannot be negative, but is {total:.10g}.")
        return total

    no_inputs = "an endowment caps an input, and [grids] has none. Add input.NAME there."
    section.allow(inputs, None if inputs else dict.fromkeys(section.entries, no_inputs))
    totals = {
        name: section.reader.attempt(total_of, name) for name in section.entries if name in inputs
    }
    return {name: needed(total) for name, total in totals.items()}


def _clubs(
    section: Section, names: Collection[str], pairs: Role | None, types: int
) -> tuple[ClubKind, ...]:
    """`names` are those that a job's utility may use; `pairs` ranges over (action, input)."""
    if not section.entries and not section.broken:
        raise refusal("clubs", "missing. Give at least one kind, as [clubs.NAME] with its jobs.")
    kinds = [
        section.reader.attempt(_kind, section.section(name), name, names, pairs, types)
        for name in section.entries
    ]
    return tuple(needed(kind) for kind in kinds)


def _kind(
    section: Section, name: str, names: Collection[str], pairs: Role | None, types: int
) -> ClubKind:
    reader = section.allow(("jobs", "only", "information")).reader
    table = section.section("jobs")
    if not table.entries and not table.broken:
        reader.fail(table.place, 'missing. Give each job its utility: jobs.worker = "sqrt(c) - a".')
    rule = "a job's utility may use only the grids' variables and parameters"
    jobs = {
        job: reader.attempt(reader.formula, text, table.at(job), names, rule)
        for job, text in table.entries.items()
    }
    information = reader.attempt(section.option, "information", ("hidden", "full"))
    only, admitted = _only(section, needed(pairs))
    if admitted * types ** len(jobs) > limits.CLUB_BLOCKS:
        raise refusal(
            section.place,
            f"{admitted:,} actions and inputs, with {types} types in each of {len(jobs)} jobs, are "
            f"past the limit of {limits.CLUB_BLOCKS:,} clubs of one kind. Use fewer of them.",
        )
    return ClubKind(name, {job: needed(u) for job, u in jobs.items()}, only, needed(information))


def _only(section: Section, pairs: Role) -> tuple[Formula | None, int]:
    """The test, and how many pairs of action and input pass it."""
    if "only" not in section:
        return None, pairs.size
    rule = "`only` may use only actions, inputs and common parameters"
    only = section.reader.formula(section.entries["only"], section.at("only"), pairs.names, rule)
    if pairs.size > limits.TABLE_ENTRIES:
        raise reported()  # with the technology
    passes = np.broadcast_to(only.expr(pairs.columns()), pairs.size)
    if np.isnan(passes).any():
        point = describe_point(pairs.at(int(np.isnan(passes).argmax())))
        raise refusal(
            only.place, f"the test is undefined at {point}. Guard it, as in `a > 0 and log(a) < 1`."
        )
    if not passes.any():
        raise refusal(
            only.place,
            f"no action and input on the grids satisfy {only.text!r}, which leaves this club "
            "nothing to do. Loosen the test, or remove the club.",
        )
    return only, int(np.count_nonzero(passes))
