"""What someone meant by a line that is not TOML. The guess is shown to them, and never used."""

from __future__ import annotations

import re
import tomllib

from mhsolve.spec.ranges import GRID_FORMS, range_table
from mhsolve.spec.schema import all_roles

_LONGEST_LINE = 1000
_STRING = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BRACKETED = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
# A value without quotes runs to the next comma or closing bracket that is not inside a call.
_VALUE = re.compile(rf"""{_STRING}|#.*|(?:{_BRACKETED}|[<>=!]=|[^,\[\]{{}}#="'])+""")

# Each is a pattern outside strings and comments, its replacement, and the cause.
_SLIPS = (
    (r"[“”„″«»]", '"', "quotes must be straight, not curly"),
    (r"[‘’]", "'", "quotes must be straight, not curly"),
    (r"[−–]", "-", "a minus sign must be a plain hyphen"),
    (r"^(\s*[\w.]+)\s*(?::=?|<-)\s*", r"\1 = ", "a key takes '=' before its value"),
    (r"(?<![\d%])%+|//|^;", "#", "a comment starts with '#'"),
    (r";(?=\s*(?:#|$))", "", "a line does not end with ';'"),
    (r"=\s*c?\(([^()]*,[^()]*)\)(?=\s*(?:#|$))", r"= [\1]", "a list goes in square brackets"),
    (r"=\s*(?:np|numpy)\.array\((\[.*\])\)", r"= \1", "a list needs only its square brackets"),
    (r",\s*}", " }", "no comma may come before '}'"),
    (r"(=\s*[-+]?[1-9]\d{0,2}),(000)(?:,(\d{3}))?\b", r"\1\2\3", "numbers have no thousands mark"),
    (r"(=\s*[-+]?\d+),(\d+)", r"\1.\2", "decimals take a point, not a comma"),
)
_EXPLANATIONS = {
    "Cannot overwrite|Cannot declare|Cannot redefine|Cannot mutate|Duplicate": (
        "this name is defined twice. Remove or rename one of them."
    ),
    "Unclosed array|Invalid value .at end": (
        "a list is not closed, or a comma is missing here or at the end of the line above."
    ),
    "Unclosed inline": "a { ... } table needs commas between its keys, and must close on its line.",
    r"Illegal character '\\n'|Unterminated|Expected \"'\"": (
        'a quote is not closed. For a formula of several lines, use """ at both ends.'
    ),
    "Expected '='": "expected `key = value`. A key has no spaces, and a comment starts with '#'.",
    "Expected '\\]": "a table's name stands alone in square brackets, with no spaces in it.",
    "Invalid value": "expected a number, a list, or text or a formula in quotes.",
}


def explain(complaint: str, line: str) -> str:
    """The parser's complaint in the user's terms, for a line that could not be corrected."""
    if line.lstrip().startswith("```"):
        return "this is a Markdown fence, copied with the text. Remove both fences."
    if _is_unknown_grid(line):
        return f"this is not a grid. {GRID_FORMS}"
    if line.count("{") > line.count("}"):
        return _EXPLANATIONS["Unclosed inline"]
    for pattern, explanation in _EXPLANATIONS.items():
        if re.match(pattern, complaint):
            return explanation
    cause = complaint.partition(" (at ")[0]
    return f"this is not valid TOML: {cause[:1].lower()}{cause[1:]}."


def repair(line: str) -> tuple[str, list[str]]:
    """The line corrected, and what was wrong with it; no causes if nothing is recognised."""
    if len(line) > _LONGEST_LINE:
        return line, []
    causes: dict[str, None] = {}
    for pattern, replacement, cause in _SLIPS:
        changed = _outside_strings(line, pattern, replacement)
        if changed != line:
            line, causes[cause] = changed, None

    if _is_unknown_grid(line):  # quoting it would only put off the refusal
        return line, []

    def mend(match: re.Match[str]) -> str:
        word, before, after = match[0].strip(), line[: match.start()], line[match.end() :]
        is_heading = re.fullmatch(r"\s*\[", before) and re.fullmatch(r"[^\W\d][\w.]*", word)
        if after.startswith("=") or is_heading:
            mended, cause = _key(word)
        elif before.strip() and word and not word.startswith("#"):
            mended, cause = _value(word, in_list=before.count("[") > before.count("]"))
        elif after.startswith(",") and word:  # a line in the middle of a list
            mended, cause = _value(word, in_list=True)
        else:
            return match[0]
        if mended != word:
            causes[cause] = None
        return match[0].replace(word, mended, 1)

    return _VALUE.sub(mend, line), list(causes)


def _is_unknown_grid(line: str) -> bool:
    """Whether the line gives a grid by a call that we do not know, such as seq(0, 1, 0.1)."""
    found = re.match(r"\s*(\w+)\.\w+\s*=\s*([\w.]+\(.*\))", line.partition("#")[0])
    return bool(
        found
        and found[1] in all_roles()
        and not range_table(line.partition("#")[0][found.start(2) :])
    )


def _outside_strings(line: str, pattern: str, replacement: str) -> str:
    # The pattern comes first, so that its groups keep their numbers.
    return re.sub(
        rf"{pattern}|(?P<kept>{_STRING}|#.*)",
        lambda match: match["kept"] or match.expand(replacement),
        line,
    )


def _key(word: str) -> tuple[str, str]:
    parts = [part if part.isascii() else f'"{part.strip()}"' for part in word.split(".")]
    return ".".join(parts), "a key with letters beyond A to Z goes in quotes"


def _is_toml(word: str) -> bool:
    try:
        tomllib.loads(f"value = {word}")
    except ValueError:
        return False
    return True


def _number(word: str) -> str:
    word = re.sub(r"(?<!\d)\.", "0.", re.sub(r"\.(?!\d)", ".0", word))
    return re.sub(r"^([-+]?)0+(?=\d)", r"\1", word)


def _value(word: str, in_list: bool) -> tuple[str, str]:
    if word.startswith('"') and "\\" in word and not _is_toml(word):
        return f"'{word[1:-1]}'", "a backslash needs single quotes"
    if word.startswith(("'", '"')) or _is_toml(word):
        return word, ""
    if word.lower() in ("true", "false"):
        return word.lower(), "true and false are in lower case"
    if re.fullmatch(_NUMBER, word):
        return _number(word), "a number has digits on both sides of its point, and no extra 0 first"
    if re.fullmatch(rf"{_NUMBER} ?%", word):
        return f"{float(word[:-1]) / 100:.12g}", "a percentage is written as a fraction"
    pieces = re.split(r"[\s;]+", word)
    if in_list and all(re.fullmatch(_NUMBER, piece) for piece in pieces):
        rows = [", ".join(map(_number, row.split())) for row in word.split(";")]
        if len(rows) == 1 or len(rows) == len(pieces):
            return ", ".join(rows), "a list has commas between its entries"
        return ", ".join(f"[{row}]" for row in rows), "a table is a list of rows, with commas"
    pieces = [piece.strip() for piece in word.split(":")]
    if not in_list and len(pieces) in (2, 3) and all(re.fullmatch(_NUMBER, p) for p in pieces):
        low, *step, high = map(_number, pieces)
        mended = f"{{ min = {low}, max = {high}, step = {step[0] if step else 1} }}"
        return mended, "a range is given by min, max and step"
    return f'"{word}"', "a formula, like any text, goes in quotes"
