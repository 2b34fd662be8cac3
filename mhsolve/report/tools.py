"""The reports of `compare`, `check` and `verify`."""

from __future__ import annotations

from typing import Any

from mhsolve.models import module_of
from mhsolve.report.document import (
    MOST_ROWS,
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    omitted,
    point,
    seconds,
    table,
    thinned,
)
from mhsolve.report.headline import VALUE_DIGITS, violation
from mhsolve.report.noise import cleaned
from mhsolve.report.schedule import grouped
from mhsolve.spec.loader import load
from mhsolve.spec.problem import Problem

Data = dict[str, Any]

_MOST_FAULTS = 20
_MOST_COLUMNS = 5
_SHOWN_APART = ("grids", "constraints", "contract", "solver", "types")
_OPTIMAL = {
    True: "yes: its certificate closes the gap",
    False: "not shown: its certificate leaves a gap",
    None: "not checked: there is no certificate to check",
}


def compared_rows(comparison: Data) -> list[Data]:
    return comparison["regimes" if "regimes" in comparison else "results"]


def comparison_records(comparison: Data) -> list[Data]:
    """Flat rows, with the same columns whichever methods ran."""
    return [
        {key: value for key, value in row.items() if key not in ("size", "objective_scale")}
        | {"continuous": " ".join(row["continuous"] or ()), "notes": " ".join(row["notes"])}
        | {key: (row["size"] or {}).get(key) for key in ("blocks", "variables")}
        for row in compared_rows(comparison)
    ]


def comparison_document(comparison: Data, has_types: bool) -> list[Piece]:
    label = "regime" if "regimes" in comparison else "method"
    body = _regimes(comparison, has_types) if "regimes" in comparison else _methods(comparison)
    remarks = [
        (row[label], " ".join(said))
        for row in compared_rows(comparison)
        if (said := _reason(row) + row["notes"])
    ]
    notes: list[Piece] = [Heading("Notes"), Facts(remarks)] if remarks else []
    return [Heading(comparison["title"] or "Comparison"), *body, *notes]


def _reason(row: Data) -> list[str]:
    return [row["message"][0].upper() + row["message"][1:]] if row["message"] else []


def _cleaned(row: Data, name: str) -> float | None:
    return cleaned(row[name], row.get("objective_scale"))


def _methods(comparison: Data) -> list[Piece]:
    header = ["method", "status", "objective", "gap", "violation", "size", "time"]
    ran = grouped((r for r in comparison["results"] if r["solved"]), lambda row: row["solved"])
    pieces: list[Piece] = []
    for solved, group in ran.items():
        rows = [
            [
                *(row["method"], row["status"], number(_cleaned(row, "objective"), VALUE_DIGITS)),
                number(_cleaned(row, "gap"), 2),
                violation(row["max_violation"], row["status"] != "approximate"),
                *(f"{row['size']['variables']:,}", seconds(row["seconds"])),
            ]
            for row in group
        ]
        pieces.append(Heading("On the grid" if solved == "grid" else f"With {solved}"))
        pieces.append(table(header, rows, "llrrrrr"))
    verdict = []
    if not comparison["agree"]:
        verdict.append("The methods disagree.")
    elif any(len(group) > 1 for group in ran.values()):
        verdict.append("The methods that solved the same problem agree.")
    if len(ran) > 1:
        verdict.append("The groups solved different problems, so their values may differ.")
    if ran:
        pieces.append(Paragraph("Size is the number of lottery variables on the grid.", True))
    return pieces + [Paragraph(" ".join(verdict))] * bool(verdict)


def _regimes(comparison: Data, has_types: bool) -> list[Piece]:
    header = ["regime", "status", "objective", "loss"]
    rows = [
        [
            *(row["regime"], row["status"], number(_cleaned(row, "objective"), VALUE_DIGITS)),
            row["loss"] if comparison["loss_in"] == "resources" else _cleaned(row, "loss"),
        ]
        for row in comparison["regimes"]
    ]
    text = "A loss is the fall in the objective from the first best."
    if comparison["loss_in"] == "resources":
        text = "A loss is the resources that the first best could give up and still do as well."
    if has_types:
        header.append("per head")
        for cells, row in zip(rows, comparison["regimes"]):
            cells.append(row["loss_per_head"])
    if has_types and comparison["loss_in"] == "resources":
        header.append("of a unit")
        text += " The last column suits an economy in which each head has one unit, as of time."
        for cells in rows:
            cells.append("-" if cells[-1] is None else f"{cells[-1]:z.2%}")
    if len(rows) > 3 and rows[-1][0] == "deterministic":
        text += " The last two rows hide all of these at once, with lotteries and without."
    solved = {tuple(row["continuous"]) for row in comparison["regimes"] if row["size"]}
    if len(solved) > 1:
        text += (
            " Deterministic contracts were solved with continuous choices, and are measured "
            "against a continuous first best. The other rows are on the grid, and so may be lower."
        )
    return [table(header, rows, "ll".ljust(len(header), "r")), Paragraph(text, aside=True)]


def inspection_document(found: Data) -> list[Piece]:
    problem, report = load(found["problem"]), module_of(found["model"], "report")
    by_obstacle: dict[str | None, list[str]] = {}
    for name, obstacle in found["methods"].items():
        by_obstacle.setdefault(obstacle, []).append(name)
    variables = found["size"].get("variables")
    types = list(found["problem"].get("types", ()))
    facts = [
        ("Problem", report.stated(problem)),
        ("Objective", report.objective(problem)),
        ("Parameters", point(found["parameters"]) or "none"),
        ("Types", ", ".join(types) if 0 < len(types) <= MOST_ROWS else found.get("types") or ""),
        *_named_tables(found["problem"]),
        ("Size", variables and f"{counted(variables, 'lottery variable')} on the grid"),
        ("Method", f"auto would take {found['auto']}"),
        ("Available", ", ".join(by_obstacle.pop(None, ()))),
        *(("Unavailable", f"{', '.join(names)}: {why}") for why, names in by_obstacle.items()),
    ]
    grids = [
        [g["role"], g["name"], *_ends(g), "continuous" if g["continuous"] else str(g["points"])]
        for g in found["grids"]
    ]
    lines = [[c["kind"], c["name"], c["formula"]] for c in found.get("constraints", ())]
    return [
        Heading(found["title"] or "Problem"),
        Facts([(label, str(text)) for label, text in facts if text]),
        table(["role", "variable", "min", "max", "points"], grids, "llrrr"),
        *([table(["constraint", "name", "formula"], lines)] if lines else []),
        *(_table_as_read(found["table"]) if found.get("table") else []),
        *(_conditions(found["conditions"], problem) if problem.action.grids else []),
    ]


def _conditions(conditions: Data, problem: Problem) -> list[Piece]:
    answers = {True: "yes", False: "no", None: "-"}
    rows = [
        [name.replace("_", " "), answers[answer["holds"]], answer["detail"]]
        for name, answer in conditions.items()
    ]
    text = "No method relies on these conditions. They help to read the answer."
    if any(grid.continuous for grid in problem.action.grids):
        text += " The first two are tested only at the action's starting points."
    return [table(["condition", "holds", ""], rows), Paragraph(text, aside=True)]


def _named_tables(document: Data) -> list[tuple[str, str]]:
    """Each table whose entries are tables that the user has named, with those names."""
    return [
        (key.title(), ", ".join(entries))
        for key, entries in document.items()
        if isinstance(entries, dict) and key not in _SHOWN_APART
        if all(isinstance(entry, dict) for entry in entries.values())
    ]


def _ends(grid: Data) -> list[str]:
    values = grid.get("labels") or [grid["min"], grid["max"]]
    return [number(values[0]), number(values[-1])]


def _table_as_read(read: Data) -> list[Piece]:
    """The technology's table, in the order of the grids, and how it was put in that order."""
    rows, columns = thinned(read["rows"]), thinned(range(len(read["columns"])), _MOST_COLUMNS)
    cells = [[row["label"], *(number(row["probabilities"][j]) for j in columns)] for row in rows]
    return [
        Heading(f"{read['file'] or 'The table'}, as it was read"),
        table(["", *(read["columns"][j] for j in columns)], cells),
        *(Paragraph(note, aside=True) for note in read["notes"]),
        *omitted(len(rows), len(read["rows"]), "rows"),
        *omitted(len(columns), len(read["columns"]), "columns"),
    ]


def verification_document(audit: Data) -> list[Piece]:
    verdict = f"invalid: {counted(len(audit['faults']), 'fault')}"
    lines = [
        ("Contract", "valid: it meets every constraint" if audit["valid"] else verdict),
        ("Objective", number(_cleaned(audit, "objective"), VALUE_DIGITS)),
    ]
    audited = f"largest violation {violation(audit['max_violation'], audit['valid'])}"
    if audit["bound"] is not None:
        lines.append(("Bound", number(_cleaned(audit, "bound"), VALUE_DIGITS)))
    if audit["gap"] is not None:
        audited = f"gap {number(_cleaned(audit, 'gap'), 2)}, {audited}"
    lines.append(("Audit", f"{audited}, in interval arithmetic" if audit["exact"] else audited))
    if audit["valid"]:
        lines.append(("Optimal", _OPTIMAL[audit["optimal"]]))
    return [Facts(lines), *(Paragraph(f"Note: {note}") for note in audit["notes"])]


def listed_faults(audit: Data) -> list[str]:
    more = len(audit["faults"]) - _MOST_FAULTS
    rest = [f"and {more:,} more. --format json lists them all."] if more > 0 else []
    return [*audit["faults"][:_MOST_FAULTS], *rest]
