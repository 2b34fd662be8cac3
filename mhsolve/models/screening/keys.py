"""The problem file of a screening model."""

from __future__ import annotations

from typing import Any

from mhsolve.constraint_kinds import KINDS
from mhsolve.spec.draft import Draft
from mhsolve.spec.formulation import STATIC, formulation, read_objective, read_static
from mhsolve.spec.schema import Keys

KEYS = Keys(
    tables=("utility", "types", "population", "formulation"),
    roles=("allocation", "type"),
    formulation=STATIC,
    type_keys=("mass", "weight", "reservation_utility"),
)
_NO_OUTPUT = dict.fromkeys(
    [name for name, kind in KINDS.items() if kind.rows],
    "screening has no output, so this kind has no meaning. Use `always` for what each bundle "
    "must satisfy, or `on_average` for a mean over the types.",
)


def read(draft: Draft) -> dict[str, Any]:
    section = draft.formulation
    fields: dict[str, Any] = draft.utilities()
    objective = read_objective(section)
    fields["types"] = types = draft.types(objective)
    form = read_static(section, objective, types, ("all", "none"))
    if "output" in (form["hidden"] or ()):
        draft.reader.fail(
            section.at("hidden"), 'screening has no output to hide. Write ["type"] or [].'
        )
    return fields | {"formulation": formulation(form), "constraints": draft.constraints(_NO_OUTPUT)}
