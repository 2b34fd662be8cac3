"""The problem file of a moral-hazard model, with or without types."""

from __future__ import annotations

from typing import Any

from mhsolve.spec.draft import Draft
from mhsolve.spec.formulation import STATIC, formulation, read_objective, read_point, read_static
from mhsolve.spec.pay_rule import read_pay_rule
from mhsolve.spec.schema import Keys

KEYS = Keys(
    tables=("utility", "technology", "formulation", "contract", "types", "population"),
    roles=("compensation", "output", "action", "input", "type"),
    formulation=(*STATIC, "implement"),
    required=("output",),
    continuous=("output", "action"),
    type_keys=("mass", "weight", "reservation_utility"),
)
_LOTTERIES = ("all", "action", "compensation", "none")


def read(draft: Draft) -> dict[str, Any]:
    section = draft.formulation
    fields: dict[str, Any] = draft.utilities()
    objective = read_objective(section)
    fields["types"] = types = draft.types(objective) if draft.population.given else ()
    fields |= draft.technology(types)
    form = read_static(section, objective, types, _LOTTERIES)
    if "implement" in section:
        wanted = section.section("implement")
        form["implement"] = draft.attempt(read_point, wanted, draft.role("action"))
    if "contract" in draft.root:
        contract, observed = draft.root.section("contract"), draft.names("output", "input")
        fields["pay_rule"] = draft.attempt(read_pay_rule, contract, draft.choice, observed)
    return fields | {"formulation": formulation(form), "constraints": draft.constraints()}
