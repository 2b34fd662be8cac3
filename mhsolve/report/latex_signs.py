"""Any text as LaTeX that compiles. pdfLaTeX stops at a character that it does not know."""

from __future__ import annotations

import re
import unicodedata
from itertools import groupby

_MATHEMATICS = (
    "≥geq ≤leq ≠neq ≈approx ≃simeq ≅cong ≡equiv ∼sim ∝propto ≪ll ≫gg ≻succ ≺prec ⪰succeq ⪯preceq "
    "×times ·cdot ⋅cdot ÷div ±pm ∓mp ∞infty ∂partial ∇nabla ∑sum ∏prod ∫int √surd ∈in ∉notin "
    "⊂subset ⊆subseteq ⊃supset ∪cup ∩cap ∅emptyset ∀forall ∃exists ¬neg ∧wedge ∨vee ⊥perp ℓell "
    "→rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ⇔Leftrightarrow ↑uparrow ↓downarrow "
    "↦mapsto ∗ast •bullet ∆Delta ςvarsigma"
)
_WORDS = (
    "\\textbackslash ~textasciitilde ^textasciicircum £pounds €texteuro ¥textyen ¢textcent §S ¶P "
    "©copyright °textdegree †dag …ldots ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ¿textquestiondown"
)
_SIGNS = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {entry[0]: f"$\\{entry[1:]}$" for entry in _MATHEMATICS.split()}
    | {entry[0]: f"\\{entry[1:]}{{}}" for entry in _WORDS.split()}
    | {sign: f"${sign}$" for sign in "<>|"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after the \\ that ends a row, these are its options
    | {"−": "$-$", "′": "$'$", "–": "{--}", "—": "{---}", "‐": "-", "⁄": "/"}
    | {"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''"}
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}


def escaped(text: str) -> str:
    """Other alphabets are kept for XeLaTeX and LuaLaTeX. In pdfLaTeX each letter is a `?`."""
    signs = unicodedata.normalize("NFC", " ".join(text.split()))
    pieces = []
    for unknown, run in groupby(filter(str.isprintable, signs), lambda sign: _sign(sign) is None):
        word = "".join(run)
        if unknown:
            pieces.append(rf"\ifdefined\Umathcode{{}}{word}\else{'?' * len(word)}\fi{{}}")
        else:
            pieces += [_sign(sign) or "" for sign in word]
    return re.sub(r"(?<![{-])-(?=-)", "-{}", "".join(pieces))


def _sign(sign: str) -> str | None:
    if sign in _SIGNS or sign.isascii():
        return _SIGNS.get(sign, sign)
    name = unicodedata.name(sign, "").lower().replace("lamda", "lambda")
    if greek := re.fullmatch(r"greek (small|capital) letter (\w+)", name):
        case, letter = greek.groups()
        if case == "small" and letter != "omicron":
            return f"$\\{letter}$" if "α" <= sign <= "ω" else None
        if letter in _CAPITALS:
            return f"$\\{letter.title()}$"
    parts = unicodedata.normalize("NFKD", sign)
    if parts == sign:
        return None
    if fraction := re.fullmatch(r"(\d+)⁄(\d+)", parts):
        return rf"$\frac{{{fraction[1]}}}{{{fraction[2]}}}$"
    if len(parts) == 2 and parts[0].isascii() and parts[1] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    spelt = [_sign(part) for part in parts if not unicodedata.combining(part)]
    if None in spelt or "\u0338" in parts:
        return None  # a struck-out sign must not lose its stroke
    plain = "".join(filter(None, spelt))
    script = _SCRIPTS.get(unicodedata.decomposition(sign).partition(" ")[0])
    return f"{script}{{{plain}}}" if script else plain
