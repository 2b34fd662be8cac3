"""Typed reading of a document's tables, which collects faults instead of stopping at the first.

A getter raises ProblemError, and `Reader.attempt` records it and goes on. Whatever depends on
something that has already failed raises `reported()`, so that one mistake gets one message.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.errors import Fault, ProblemError, did_you_mean, refusal
from mhsolve.formula.expression import Expr
from mhsolve.formula.parser import is_name, parse
from mhsolve.spec.labels import (
    COMPARISONS,
    Entries,
    Labels,
    spellings,
    without_entries,
    without_labels,
)
from mhsolve.spec.problem import Formula, Grid

T = TypeVar("T")

PARAMETER = "a parameter"
TYPE_PARAMETER = "a parameter that differs by type"
LIST = "a list"
_MOST_FAULTS = 20


def reported() -> ProblemError:
    """Abandon something whose cause has been reported already."""
    return ProblemError([])


def needed(value: T | None) -> T:
    """The result of an earlier attempt, without which this one cannot go on."""
    if value is None:
        raise reported()
    return value


def describe(value: Any) -> str:
    """A value, as a message mentions it."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."


def describe_point(point: Mapping[str, float], labels: Labels | None = None) -> str:
    def spelt(name: str, value: float) -> str:
        return labels[name][int(value)] if labels and labels.get(name) else f"{value:.10g}"

    return ", ".join(f"{name} = {spelt(name, value)}" for name, value in point.items())


def mentions(value: Any, name: str) -> bool:
    """Whether any text in part of a document has this name in it."""
    if isinstance(value, str):
        return name in value and bool(
            re.search(rf"(?<!\w){re.escape(name)}(?![^\W⁰¹²³⁴⁵⁶⁷⁸⁹])", value)
        )
    if isinstance(value, (dict, list)):
        for entry in value.values() if isinstance(value, dict) else value:
            if type(entry) not in (int, float) and mentions(entry, name):
                return True
    return False


def is_test(expr: Expr) -> bool:
    """Whether the formula's only values are true and false."""
    branches = [expr]
    for branch in branches:
        if branch.op == "where":
            branches += branch.args[1:]
        elif not (branch.op in COMPARISONS or branch.equals(0) or branch.equals(1)):
            return False
    return True


@dataclass
class Reader:
    """The names that a problem declares, and what has been found wrong with it so far."""

    kinds: dict[str, str] = field(default_factory=dict)  # name: such as "an action variable"
    parameters: dict[str, float] = field(default_factory=dict)  # those common to all types
    lists: dict[str, Entries | None] = field(default_factory=dict)  # None until read
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of variables that have any
    grids: dict[str, Grid] = field(default_factory=dict)  # those that may index a list
    parsed: dict[str, Expr] = field(default_factory=dict)  # by text, before parameters go in
    uses: dict[str, frozenset[str]] = field(default_factory=dict)  # the names at each place
    strays: set[str] = field(default_factory=set)  # names that sit under an unknown key
    faults: dict[Fault, None] = field(default_factory=dict)  # an ordered set
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # the tables that were read

    def fail(self, place: str, message: str) -> None:
        self.faults[Fault(place, message)] = None

    def warn(self, place: str, message: str) -> None:
        self.warnings.append(f"{place}: {message}")

    def attempt(self, read: Callable[..., T], *args: Any, **options: Any) -> T | None:
        """The result of a call, or None once its faults are recorded."""
        if len(self.faults) > _MOST_FAULTS:
            return None
        try:
            return read(*args, **options)
        except ProblemError as error:
            self.faults.update(dict.fromkeys(error.faults))
            return None

    def raise_faults(self) -> None:
        faults = list(self.faults)
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [Fault("", "there is more; correct these first.")]
        if faults:
            raise ProblemError(faults)

    def declare(self, name: str, kind: str, place: str) -> None:
        if not is_name(name):
            self.fail(
                place,
                f"a formula could not refer to {name!r}. A name has letters, digits and "
                "underscores, starts with a letter, and is not 'and', 'or' or 'not'.",
            )
        elif name in self.kinds:
            self.fail(place, f"'{name}' is already {self.kinds[name]}. Rename one of them.")
        self.kinds.setdefault(name, kind)

    def parse(self, value: Any, place: str, value_of: str = "") -> Expr:
        """`value_of` names the variable whose value this is, and whose labels it may give."""
        if isinstance(value, bool | dict | list):
            raise refusal(
                place, f"expected a number or a formula in quotes, but found {describe(value)}."
            )
        text, labels = str(value), spellings(self.labels) if self.labels else []
        if text not in self.parsed:
            self.parsed[text] = parse(text, place, [*self.kinds, *self.strays, *labels], self.lists)
        expr = self.parsed[text]
        self.uses[place] = self.uses.get(place, expr.names) | expr.names
        if not self.strays and not labels:
            return expr
        if not expr.names <= {*self.kinds, *labels}:
            raise reported()
        return without_labels(expr, self.labels, self.kinds, place, value_of) if labels else expr

    def with_entries(self, expr: Expr, place: str) -> Expr:
        """The formula with the numbers of any list parameters put in."""
        used = {node.value for node in expr.nodes if node.op == "entry"} if self.lists else ()
        if not used:
            return expr
        if self.faults:  # perhaps in the grid or the list
            raise reported()
        return without_entries(expr, {n: needed(self.lists[n]) for n in used}, self.grids, place)

    def set_aside(self, key: str, value: Any) -> None:
        """Note the names in a misplaced entry, so that formulas are not blamed for using them."""
        self.strays.add(key)
        for name, entry in value.items() if isinstance(value, dict) else ():
            if len(self.strays) < limits.PARAMETERS:
                self.set_aside(name, entry)

    def check_names(self, expr: Expr, place: str, allowed: Collection[str], rule: str) -> None:
        """Refuse any name that is neither a common parameter nor `allowed`."""
        for name in sorted(expr.names):
            if self.kinds.get(name) != PARAMETER and name not in allowed:
                raise refusal(place, f"'{name}' is {self.kinds.get(name, 'a label')}, but {rule}.")

    def formula(self, value: Any, place: str, allowed: Collection[str], rule: str) -> Formula:
        """A formula of the `allowed` names, with the common parameters put in."""
        return self.finished(self.parse(value, place), value, place, allowed, rule)

    def finished(
        self, expr: Expr, value: Any, place: str, allowed: Collection[str], rule: str
    ) -> Formula:
        """As `formula`, for one that is parsed already."""
        self.check_names(expr, place, allowed, rule)
        expr = self.with_entries(expr, place)
        if any(name not in self.parameters and name not in allowed for name in expr.names):
            raise reported()
        used = {name: self.parameters[name] for name in expr.names & self.parameters.keys()}
        return Formula(place, str(value), expr.substitute(used) if used else expr, expr, used)

    def number(self, value: Any, place: str, own: Mapping[str, Any] | None = None) -> Any:
        """A number, or a formula of the parameters: the common ones, and a type's `own`.

        Where those are arrays over the types, the value may be too.
        """
        if type(value) in (int, float):
            return float(value)
        expr = self.parse(value, place)
        rule = "this is one number, and may use only the common parameters"
        self.check_names(expr, place, own or (), rule)
        expr = self.with_entries(expr, place)
        return evaluate(expr, {**self.parameters, **(own or {})}, value, place)

    def numbers(self, values: list[Any], place: str) -> Floats:
        if not set(map(type, values)) <= {int, float}:
            values = [self.number(value, f"{place}[{i}]") for i, value in enumerate(values, 1)]
        return np.array(values, dtype=float)


def evaluate(expr: Expr, values: Mapping[str, Any], text: Any, place: str) -> Any:
    """The finite value of a formula of parameters, each a number or an array over the types."""
    if not expr.names <= values.keys():
        raise reported()
    found = expr(values)
    if isinstance(found, np.ndarray) and found.ndim:
        if (finite := np.isfinite(found)).all():
            return found
        first = finite.argmin()
        values = {name: np.broadcast_to(values[name], found.shape)[first] for name in expr.names}
        found = found[first]
    if math.isfinite(number := float(found)):
        return number
    point = describe_point({name: values[name] for name in sorted(expr.names)})
    raise refusal(
        place,
        f"{describe(text)} is {'undefined' if math.isnan(number) else 'infinite'}"
        f"{f' at {point}' if point else ''}. Look for a division by zero, an overflow, or a "
        "root or logarithm of a negative number.",
    )


class Section:
    """One table of the document."""

    def __init__(self, reader: Reader, place: str, entries: Any) -> None:
        self.reader = reader
        self.place = place
        self.broken = not isinstance(entries, dict)
        self.entries: dict[str, Any] = {} if self.broken else entries
        self.misspelt: set[str] = set()  # keys that an unknown key was probably meant to be
        if self.broken:
            remedy = f"Write {place.rpartition('.')[2]} = {{ NAME = VALUE }}."
            reader.fail(place, f"expected a table of keys, but found {describe(entries)}. {remedy}")

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def at(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def section(self, key: str) -> Section:
        """A table within this one; empty if it is absent."""
        inner = Section(self.reader, self.at(key), self.entries.get(key, {}))
        inner.broken |= self.excuses(key)
        return inner

    def allow(self, keys: Collection[str], elsewhere: Mapping[str, str] | None = None) -> Section:
        """Report every other key. `elsewhere` explains those that are right in another setting."""
        for key in [key for key in self.entries if key not in keys][: _MOST_FAULTS + 1]:
            self.reader.set_aside(key, self.entries[key])
            if elsewhere and key in elsewhere:
                self.reader.fail(self.at(key), elsewhere[key])
                continue
            remedy = did_you_mean(key, keys)
            self.misspelt.update(known for known in keys if f"'{known}'" in remedy)
            self.reader.fail(self.at(key), f"unknown key '{key}'. {remedy}")
        return self

    def excuses(self, key: str) -> bool:
        """Whether the key's absence follows from a fault that has been reported."""
        return key not in self.entries and (self.broken or key in self.misspelt)

    def require(self, key: str, remedy: str) -> Any:
        if key in self.entries:
            return self.entries[key]
        raise reported() if self.excuses(key) else refusal(self.at(key), f"missing. {remedy}")

    def number(self, key: str, default: float | None = None, remedy: str = "") -> float:
        if default is not None and key not in self.entries:
            return default
        return float(self.reader.number(self.require(key, remedy), self.at(key)))

    def integer(self, key: str) -> int:
        if type(self.entries[key]) is int:
            return int(self.entries[key])
        number = self.number(key)
        if abs(number - round(number)) > 1e-12 * max(abs(number), 1000):
            raise refusal(self.at(key), f"expected a whole number, but found {number:.12g}.")
        return round(number)

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.entries.get(key, default)
        word = str(value).strip().lower()
        if word not in ("true", "false"):
            raise refusal(self.at(key), f"expected true or false, but found {describe(value)}.")
        return word == "true"

    def option(self, key: str, options: Sequence[str]) -> Any:
        """One of `options`, in any letter case. The first is the default."""
        if self.excuses(key):
            raise reported()
        value = self.entries.get(key, options[0])
        if value in options:
            return value
        word = re.sub(r"[\s_‐‑–]+", "-", str(value).strip().lower())
        if word in options:
            return word
        remedy = did_you_mean(word[:100], options)
        raise refusal(self.at(key), f"{describe(value)} is not an option. {remedy}")
