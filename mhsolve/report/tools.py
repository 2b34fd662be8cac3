"""The reports of `compare`, `check` and `verify`."""

from __future__ import annotations

from typing import Any

from mhsolve.report.document import (
    Facts,
    Heading,
    Paragraph,
    Piece,
    counted,
    number,
    point,
    seconds,
    table,
)
from mhsolve.report.headline import VALUE_DIGITS
from mhsolve.report.schedule import grouped

Data = dict[str, Any]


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


def comparison_document(comparison: Data) -> list[Piece]:
    label = "regime" if "regimes" in comparison else "method"
    body = _regimes(comparison) if "regimes" in comparison else _methods(comparison)
    remarks = [
        (row[label], " ".join(said))
        for row in compared_rows(comparison)
        if (said := _reason(row) + row["notes"])
    ]
    notes: list[Piece] = [Heading("Notes"), Facts(remarks)] if remarks else []
    return [Heading(comparison["title"] or "Comparison"), *body, *notes]


def _reason(row: Data) -> list[str]:
    return [row["message"][0].upper() + row["message"][1:]] if row["message"] else []


def _methods(comparison: Data) -> list[Piece]:
    header = ["method", "status", "objective", "gap", "violation", "size", "time"]
    ran = grouped((r for r in comparison["results"] if r["solved"]), lambda row: row["solved"])
    pieces: list[Piece] = []
    for solved, group in ran.items():
        rows = [
            [
                *(row["method"], row["status"], number(row["objective"], VALUE_DIGITS)),
                *(number(row["gap"], 2), number(row["max_violation"], 2)),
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


def _regimes(comparison: Data) -> list[Piece]:
    header = ["regime", "status", "objective", "loss"]
    rows = [
        [row["regime"], row["status"], number(row["objective"], VALUE_DIGITS), row["loss"]]
        for row in comparison["regimes"]
    ]
    text = "A loss is the fall in the principal's objective from the first best."
    if comparison["loss_in"] == "resources":
        text = "A loss is the resources that the first best could give up and still do as well."
    if comparison["model"] == "screening":
        header.append("per head")
        for cells, row in zip(rows, comparison["regimes"]):
            cells.append(row["loss_per_head"])
    if comparison["model"] == "screening" and comparison["loss_in"] == "resources":
        header.append("of a unit")
        text += " The last column suits an economy in which each head has one unit, as of time."
        for cells in rows:
            cells.append("-" if cells[-1] is None else f"{cells[-1]:z.2%}")
    solved = {tuple(row["continuous"]) for row in comparison["regimes"] if row["size"]}
    if len(solved) > 1:
        text += (
            " Deterministic contracts were solved with continuous choices, and are measured "
            "against a continuous first best. The other rows are on the grid, and so may be lower."
        )
    return [table(header, rows, "ll".ljust(len(header), "r")), Paragraph(text, aside=True)]


def inspection_document(found: Data) -> list[Piece]:
    size = ", ".join(counted(count, name[:-1]) for name, count in found["size"].items())
    usable = [name for name, obstacle in found["methods"].items() if obstacle is None]
    facts = [
        ("Model", found["model"].replace("-", " ")),
        ("Parameters", point(found["parameters"]) or "none"),
        *((key.title(), ", ".join(found["problem"].get(key, ()))) for key in ("types", "clubs")),
        ("Size", f"{size} on the grid"),
        ("Method", f"auto would take {found['auto']}"),
        ("Available", ", ".join(usable)),
        *((f"Not {name}", obstacle) for name, obstacle in found["methods"].items()),
    ]
    grids = [
        [g["role"], g["name"], g["min"], g["max"], "continuous" if g["continuous"] else g["points"]]
        for g in found["grids"]
    ]
    answers = {True: "yes", False: "no", None: "-"}
    conditions = [
        [name.replace("_", " "), answers[answer["holds"]], answer["detail"]]
        for name, answer in found["conditions"].items()
    ]
    return [
        Heading(found["title"] or "Problem"),
        Facts([(label, text) for label, text in facts if text]),
        table(["role", "variable", "min", "max", "points"], grids, "llrrr"),
        table(["condition", "holds", ""], conditions),
        Paragraph("No method relies on these conditions. They help to read the answer.", True),
    ]


def verification_document(audit: Data) -> list[Piece]:
    verdict = "valid: it meets every constraint. Whether it is optimal is not checked."
    lines = [
        (
            "Contract",
            verdict if audit["valid"] else f"invalid: {counted(len(audit['faults']), 'fault')}",
        ),
        ("Objective", number(audit["objective"], VALUE_DIGITS)),
        ("Audit", f"largest violation {number(audit['max_violation'], 2)}"),
    ]
    return [Facts(lines), *(Paragraph(f"Note: {note}") for note in audit["notes"])]
