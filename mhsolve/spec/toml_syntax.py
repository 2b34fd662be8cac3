"""TOML text to tables. Where TOML is stricter than people, the error shows the line corrected."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from mhsolve.errors import Fault, ProblemError, refusal

_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2002\u2003\u2009\u202f\u3000\f"), " ") | {0x200B: None}
_MOST_FAULTS = 10
_MOST_REREAD = 1_000_000  # characters; each further fault costs another pass over the file
_WHOLE_NUMBERS = re.compile(r"=[ ]*(\[[-\d, ]{7,200}\])")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = text.translate(_ODD_SPACES)  # pasted from a web page, and invisible
            return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(_faults(text.split("\n"), str(error))) from None
    except RecursionError:
        raise refusal("", "brackets are nested past the limit. Check that they close.") from None
    except ValueError:
        raise refusal("", "a whole number has more digits than the limit allows.") from None


def doubtful_lists(text: str) -> list[str]:
    """Warnings for lists such as [0,5, 1,25], which are valid TOML but hardly what was meant."""
    warnings = []
    for match in _WHOLE_NUMBERS.finditer(text):
        items = re.split(", +", match[1][1:-1].strip())
        paired = [item for item in items if "," in item]
        if len(items) > 1 and paired and all(re.fullmatch(r"-?\d+,\d+", item) for item in paired):
            line = text.count("\n", 0, match.start()) + 1
            if "#" not in text[text.rfind("\n", 0, match.start()) + 1 : match.start()]:
                warnings.append(
                    f"line {line}: {match[1]} is read as {match[1].count(',') + 1} whole numbers. "
                    "If decimals are meant, write them with a point."
                )
        if len(warnings) == _MOST_FAULTS:
            break
    return warnings


def _complaint(lines: list[str]) -> str | None:
    try:
        tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        return str(error)
    return None


def _locate(complaint: str, lines: list[str]) -> tuple[int, int]:
    """The line and column, from 0. The end of the document is the line after the last."""
    found = re.search(r"\(at line (\d+), column (\d+)\)$", complaint)
    return (int(found[1]) - 1, int(found[2]) - 1) if found else (len(lines), 0)


def _faults(lines: list[str], complaint: str | None) -> list[Fault]:
    """Correct one line after another, for as long as that lets the parser get further."""
    from mhsolve.spec.toml_repair import explain, repair

    faults: list[Fault] = []
    most = _MOST_FAULTS if sum(map(len, lines)) < _MOST_REREAD else 1
    lines = [*lines, ""]
    complaint = _complaint(lines) or complaint
    while complaint and len(faults) < most:
        row, column = _locate(complaint, lines)
        if row >= len(lines):
            row = max((i for i, line in enumerate(lines) if line.strip()), default=0)
            column = len(lines[row])
        line, place = lines[row], f"line {row + 1}"
        lines[row], causes = repair(line)
        later = _complaint(lines) if causes else complaint
        if later and (not causes or _locate(later, lines)[0] <= row):
            return [*faults, Fault(place, explain(complaint, line), _excerpt(line, column))]
        faults.append(Fault(place, f"{'; '.join(causes)}. Write:", lines[row].strip()))
        complaint = later
    return faults


def _excerpt(line: str, column: int) -> str:
    start = max(column - 60, 0)
    shown = "".join(c if c.isprintable() else " " for c in line[start : start + 76])
    return f"{shown}\n{' ' * (column - start)}^"
