"""Text to `Expr`, by precedence climbing.

From loosest to tightest: `or`, `and`, `not`, comparisons (which chain), `+ -`, `* /`, signs, and
`^`, which groups from the right and whose exponent may carry a sign.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from mhsolve import limits
from mhsolve.errors import Fault, ProblemError, did_you_mean, refusal
from mhsolve.formula.expression import Expr, apply, as_expr, variable
from mhsolve.formula.functions import FUNCTIONS, accepts, both, either, usage

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWER = str.maketrans(_RAISED + "⁻−", "0123456789--")
_NAME = rf"[^\W\d{_RAISED}¼-¾](?:[^\W{_RAISED}¼-¾]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    # In `2.^x` the dot may go with the number or with the sign; both readings agree.
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})"
    rf"|(?P<raised>⁻?[{_RAISED}]+)"
    r"""|(?P<quoted>'[^'\n]+'|"[^"\n]+")"""
    r"|(?P<sign>\.[*/^]|\*\*|[<>=!~]=|&&|\|\||[^\s\u200b\u2060\ufeff])"
)
_SPELLINGS = {
    "-": "− – ‐ ‑",
    "*": ".* × · ⋅ ∗ ∙",
    "/": "./ ÷ ∕ ⁄",
    "^": ".^ **",
    "<=": "≤ ⩽",
    ">=": "≥ ⩾",
    "!=": "~= ≠",
    "and": "& && and",
    "or": "| || or",
    "not": "~ ! not",
}
_SIGNS = {form: sign for sign, forms in _SPELLINGS.items() for form in forms.split()}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
    "^": _POWER,
}
_MOST_UNKNOWN = 8
_REMEDIES = {
    "=": "To test for equality write '=='; a formula has no left-hand side.",
    ",": "Decimals take a point (0.5), and numbers have no thousands separator.",
    ")": "It closes no bracket.",
    "%": "Write a percentage as a fraction, such as 0.05.",
    "\\": "Write plain arithmetic, not LaTeX: a / b, sqrt(c), gamma.",
    "√": "Write sqrt(x).",
    "if": "Write where(test, yes, no).",
    **dict.fromkeys("[]{}", "Only round brackets group."),
}


class _Token(NamedTuple):
    kind: str  # "number", "name", "quoted", "raised", "end", or the sign itself
    text: str
    start: int


def is_name(text: str) -> bool:
    """Whether a formula can refer to something by this name."""
    return re.fullmatch(_NAME, text) is not None and text not in _SIGNS


def parse(text: str, place: str, known_names: Iterable[str], lists: Iterable[str] = ()) -> Expr:
    """The tree of a formula that may use `known_names`. Faults are reported at `place`.

    A known name may be text in single quotes. `cost[care]`, where `cost` is one of `lists`, becomes
    an "entry" node, which the caller must replace before the formula is evaluated.
    """
    if len(text) > limits.FORMULA_LENGTH:
        raise refusal(
            place,
            f"the formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.",
        )
    try:
        return _Parser(text, frozenset(known_names), frozenset(lists)).formula()
    except ProblemError as error:
        raise ProblemError(Fault(place, f.message, f.excerpt) for f in error.faults) from None
    except RecursionError:  # within the limit, but the caller's own stack was deep
        raise refusal(place, "the formula is nested past the limit of Python's stack.") from None


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        word, kind = match[0], match.lastgroup or ""
        tokens.append(
            _Token(_SIGNS.get(word, word if kind == "sign" else kind), word, match.start())
        )
    return [*tokens, _Token("end", "", len(text.rstrip()))]


def _compare(sign: str, left: Expr, right: Expr) -> Expr:
    if sign.startswith(">"):
        return apply(sign.replace(">", "<"), right, left)
    return apply(sign, left, right)


class _Parser:
    def __init__(self, text: str, known: frozenset[str], lists: frozenset[str]) -> None:
        self.text = text
        self.known = known
        self.lists = lists
        self.tokens = _tokens(text)
        self.position = 0
        self.next = self.tokens[0]
        self.unknown: dict[str, Fault] = {}

    def take(self) -> _Token:
        taken = self.next
        self.position += 1
        self.next = self.tokens[self.position]
        return taken

    def formula(self) -> Expr:
        if self.next.kind == "end":
            raise refusal("", "the formula is empty.")
        expr = self.expression(0, 0)
        if self.next.kind != "end":
            raise self.unexpected()
        if self.unknown:
            raise ProblemError(self.unknown.values())
        return expr

    def expression(self, floor: int, depth: int) -> Expr:
        """Read for as long as the operators bind more tightly than `floor`."""
        if depth > limits.FORMULA_DEPTH:
            raise self.error(
                self.next,
                f"the formula is nested past the limit of {limits.FORMULA_DEPTH} levels.",
            )
        left = self.operand(depth)
        compared = None  # the right side of the last comparison, for `0 < a < 1`
        while (binding := _BINDING.get(self.next.kind, 0)) > floor:
            sign = self.take().kind
            is_power = sign == "^"
            right = self.expression(_SIGN if is_power else binding, depth + is_power)
            if binding == _COMPARISON:
                test = _compare(sign, compared or left, right)
                left, compared = both(left, test) if compared else test, right
            elif binding < _COMPARISON:
                left = both(left, right) if sign == "and" else either(left, right)
            else:
                left = apply(sign, left, right)
        return left

    def operand(self, depth: int) -> Expr:
        if self.next.kind not in ("number", "name", "quoted", "(", "+", "-", "not"):
            raise self.no_operand()
        token = self.take()
        if token.kind == "not":
            return self.negation(token, depth)
        if token.kind in ("+", "-"):
            signed = self.expression(_SIGN, depth + 1)
            return -signed if token.kind == "-" else signed
        if token.kind == "(":
            expr = self.expression(0, depth + 1)
            self.close(token)
        elif token.kind == "number":
            expr = self.number(token)
        elif token.kind == "quoted":
            expr = self.quoted(token)
        elif self.next.kind == "[" or token.text in self.lists:
            expr = self.entry(token)
        else:
            expr = self.call(token, depth) if self.next.kind == "(" else self.name(token)
        return expr ** self.number(self.take()) if self.next.kind == "raised" else expr

    def negation(self, token: _Token, depth: int) -> Expr:
        # `not` is Python's and takes a whole comparison. `~` is Matlab's and binds like a sign.
        # A `not` inside arithmetic would swallow what follows it, so it needs brackets.
        before = self.tokens[self.position - 2].kind
        if token.text == "not" and _BINDING.get(before, 0) > _NOT:
            raise self.error(token, "put brackets round 'not' and what it negates.")
        return apply("==", self.expression(_NOT if token.text == "not" else _SIGN, depth + 1), 0)

    def number(self, token: _Token) -> Expr:
        value = float(token.text.translate(_LOWER))
        if math.isinf(value):
            raise self.error(token, "this number is too large; the limit is about 1.8e308.")
        return as_expr(value)

    def name(self, token: _Token) -> Expr:
        word = token.text
        if word in self.known:
            return variable(word)
        if word in ("pi", "π"):
            return as_expr(math.pi)
        if len(self.unknown) == _MOST_UNKNOWN:
            raise ProblemError(self.unknown.values())
        if word == "e":
            remedy = "For the exponential write exp(x)."
        elif word in FUNCTIONS and word != "gamma":
            remedy = f"To call the function write {usage(word)}."
        else:
            remedy = did_you_mean(word, sorted(filter(is_name, self.known)))
        self.unknown.setdefault(word, self.fault(token, f"unknown name '{word}'. {remedy}"))
        return variable(word)

    def quoted(self, token: _Token) -> Expr:
        if (label := f"'{token.text[1:-1]}'") in self.known:
            return variable(label)
        labels = sorted(name[1:-1] for name in self.known if name.startswith("'"))
        remedy = did_you_mean(label[1:-1], labels) if labels else "Remove the quotes."
        raise self.error(token, f"only a label goes in quotes, and {label} is none. {remedy}")

    def entry(self, token: _Token) -> Expr:
        word = token.text
        if word not in self.lists:
            if word == "E" and word not in self.known:
                raise self.error(token, "expectations are taken for you. Leave out E[ and ].")
            remedy = did_you_mean(word, sorted(self.lists)) if self.lists else _REMEDIES["["]
            raise self.error(token, f"'{word}' is not a list parameter. {remedy}")
        if [t.kind for t in self.tokens[self.position : self.position + 3]] != ["[", "name", "]"]:
            raise self.error(
                token,
                f"'{word}' is a list. Write {word}[VARIABLE], for its entry at that variable's "
                "place in its grid.",
            )
        _, index, _ = self.take(), self.take(), self.take()
        return Expr("entry", (self.name(index),), word)

    def call(self, token: _Token, depth: int) -> Expr:
        word, bracket = token.text, self.take()
        as_product = f"'{word}' is a value here, not a function. To multiply write {word} * (...)."
        if word not in FUNCTIONS:
            if word in self.known or word in ("pi", "π"):
                raise self.error(token, as_product)
            raise self.error(token, f"unknown function '{word}'. {did_you_mean(word, FUNCTIONS)}")
        args = [] if self.next.kind == ")" else [self.expression(0, depth + 1)]
        while self.next.kind == ",":
            self.take()
            args.append(self.expression(0, depth + 1))
        self.close(bracket)
        if word in self.known and len(args) == 1:  # gamma(1 - a) could well be a product
            raise self.error(token, as_product)
        if not accepts(word, len(args)):
            given = f"{len(args)} argument{'s' * (len(args) != 1)}"
            comma = re.search(r"\d,\d", self.text[bracket.start : self.next.start])
            remedy = " Decimals take a point (0.5)." if comma else ""
            raise self.error(token, f"'{word}' is given {given}. Write {usage(word)}.{remedy}")
        return FUNCTIONS[word](*args)

    def close(self, bracket: _Token) -> None:
        if self.next.kind == "end":
            raise self.error(bracket, "this bracket is never closed.")
        if self.next.kind != ")":
            raise self.unexpected()
        self.take()

    def no_operand(self) -> ProblemError:
        token = self.next
        if token.kind == "end":
            return self.error(token, "the formula ends too soon; a number or a name should follow.")
        if token.kind in _BINDING or token.kind in (",", ")"):
            remedy = " For an absolute value write abs(x)." if token.text == "|" else ""
            return self.error(
                token, f"a number or a name is missing before '{token.text}'.{remedy}"
            )
        return self.unexpected()

    def unexpected(self) -> ProblemError:
        token = self.next
        if token.kind in ("number", "name", "(") and token.text not in _REMEDIES:
            before = self.tokens[self.position - 1].text
            if token.kind == "number" and before[-1].isdigit():
                remedy = "A number has one decimal point and no spaces."
            elif before in FUNCTIONS and before not in self.known:
                remedy = f"To call the function write {usage(before)}."
            else:
                remedy = f"To multiply write {before} * {token.text}"
            return self.error(token, f"an operator is missing before '{token.text}'. {remedy}")
        remedy = _REMEDIES.get(token.text, "A formula has numbers, names, calls and + - * / ^.")
        return self.error(token, f"unexpected {token.text!r}. {remedy}")

    def fault(self, token: _Token, message: str) -> Fault:
        start, end = max(token.start - 60, 0), max(token.start + 20, 72)
        lead, tail = "..." * (start > 0), "..." * (end < len(self.text))
        line = "".join(c if c.isprintable() else " " for c in self.text[start:end])
        carets = "^" * min(max(len(token.text), 1), end - token.start)
        indent = " " * (len(lead) + token.start - start)
        return Fault("", message, f"{lead}{line}{tail}\n{indent}{carets}")

    def error(self, token: _Token, message: str) -> ProblemError:
        return ProblemError([self.fault(token, message)])
