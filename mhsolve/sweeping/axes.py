"""The axes of a sweep, and their product, whose last axis changes fastest."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.errors import ProblemError, refusal
from mhsolve.formula.parser import parse
from mhsolve.report.document import counted, number
from mhsolve.spec.overrides import listed, parse_setting, sides
from mhsolve.spec.plain import plain
from mhsolve.spec.spacing import by_count

_FORMS = "NAME=V1,V2,... or NAME=MIN:MAX:POINTS, such as gamma=0.1:0.9:9"
_RANGE = re.compile(r"[^\"'\[{]*:.*")
_ONE_NUMBER = re.compile(
    r"(?!grids\.\w+\.\w+$).+\.(min|max|points|step)"
    r"|formulation\.(reservation_utility|wealth|(principal_)?discount|initial_promise|periods)"
)
_LISTED = 9
_MOST_STEPS = 50  # someone who steps through a range seldom takes more


@dataclass(frozen=True)
class Axes:
    values: dict[str, list[Any]]

    @classmethod
    def of(cls, vary: Mapping[str, Iterable[Any]]) -> Axes:
        if not isinstance(vary, Mapping) or not vary:
            raise refusal("vary", 'expected a dict of axes, such as {"gamma": [0.3, 0.5]}.')
        axes = cls({name: plain(values, f"vary {name}") for name, values in vary.items()})
        for name, values in axes.values.items():
            if not isinstance(values, list) or not values:
                raise refusal(f"vary {name}", "expected a list of values, such as [0.3, 0.5].")
        _check_size(axes.size, "vary")
        return axes

    @property
    def size(self) -> int:
        return math.prod(map(len, self.values.values()))

    def settings(self, index: int) -> dict[str, Any]:
        backwards = []
        for name, values in reversed(self.values.items()):
            index, place = divmod(index, len(values))
            backwards.append((name, values[place]))
        return dict(reversed(backwards))

    def described(self) -> list[str]:
        """A line for each axis, so that a misread one shows before any work is done."""
        return [
            f"{name} takes {counted(len(values), 'value')}: {_some(values)}"
            for name, values in self.values.items()
        ]


def _some(values: Sequence[Any]) -> str:
    shown = values if len(values) <= _LISTED else [*values[:3], "...", values[-1]]
    return ", ".join(number(x) if type(x) is float else str(x) for x in shown)


def parse_axes(texts: Iterable[str], numbers: Container[str] = ()) -> dict[str, list[Any]]:
    """The values of each `--vary`. `numbers` are the parameters that take one number each."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        place = f"--vary {text}"
        name, values = sides(text)
        if name in numbers or _ONE_NUMBER.fullmatch(name):
            values = _unwrapped(values)
        is_range = _RANGE.fullmatch(values) is not None
        parts = [part.strip() for part in (values.split(":") if is_range else listed(values))]
        if not name or not all(parts) or (is_range and len(parts) != 3):
            raise refusal(place, f"expected {_FORMS}.")
        if name in axes:
            raise refusal(place, f"{name} is varied twice. Give all its values in one --vary.")
        read = [_value(part) for part in parts]
        axes[name] = _spaced(place, name, *read) if is_range else read
    return axes


def _unwrapped(values: str) -> str:
    """`linspace(0, 1, 11)` or `[0.3, 0.5]` in our form. For a grid, each would be one value."""
    if spaced := re.fullmatch(r"(?:np\.|numpy\.)?linspace\((.*)\)", values):
        return ":".join(listed(spaced[1]))
    bracketed = re.fullmatch(r"\[([^\[\]]*)\]", values)
    return bracketed[1] if bracketed else values


def matlab_doubt(text: str) -> str | None:
    """A warning, if a `--vary` that `parse_axes` took was likely meant as START:STEP:STOP."""
    name, values = sides(text)
    if not _RANGE.fullmatch(values) or values.count(":") != 2:
        return None
    start, step, stop = (_value(part.strip()) for part in values.split(":"))
    steps = _steps(start, step, stop)
    round_start = start == 0 or _steps(0, abs(step), abs(start)) > 0
    # Counts such as 11 and 21 are what people give who know that both ends are included.
    likely = (step < start or round_start or stop <= 3) and stop % 10 != 1
    if not (likely and 2 <= steps <= _MOST_STEPS):
        return None
    ours = _spaced("", name, start, step, stop)
    return (
        f"--vary {text} is MIN:MAX:POINTS, so {counted(len(ours), 'value')}: {_some(ours)}. Matlab "
        f"would read {steps + 1}. {_for_steps(name, start, step, stop, steps)}"
    )


def _steps(start: float, step: float, stop: float) -> int:
    """How many steps lead exactly from start to stop, or 0 if none do."""
    steps = (stop - start) / step if step else 0
    return round(steps) if 0 < steps < 2**53 and math.isclose(steps, round(steps)) else 0


def _for_steps(name: str, start: float, step: float, stop: float, steps: int) -> str:
    return f"For steps of {step} from {start} to {stop}, write {name}={start}:{stop}:{steps + 1}."


def _value(text: str) -> Any:
    """As for `--set`, except that 1/3 becomes a number: a spreadsheet would take it for a date."""
    value = parse_setting(f"value={text}")[1]
    if value == text and not re.search(r"[^\W\deE]", text):
        try:
            with np.errstate(all="ignore"):
                return float(parse(text, "", ())({}))
        except ProblemError:
            return text
    return value


def _spaced(place: str, name: str, low: Any, high: Any, count: Any) -> list[Any]:
    if not all(type(x) in (int, float) and abs(x) < 1e308 for x in (low, high, count)):
        raise refusal(place, "MIN, MAX and POINTS must be numbers, as in gamma=0.1:0.9:9.")
    if count != int(count) or count < 1 or (count == 1) != (low == high):
        remedy = "POINTS is a whole number: 2 or more, or 1 where MIN equals MAX."
        if steps := _steps(low, high, count):
            remedy = _for_steps(name, low, high, count, steps)
        raise refusal(place, f"a range is MIN:MAX:POINTS, with no step. {remedy}")
    _check_size(int(count), place)
    if low == high:
        return [low]
    values = by_count(float(min(low, high)), float(max(low, high)), int(count)).tolist()
    if isinstance(low, int) and isinstance(high, int) and all(x.is_integer() for x in values):
        values = [int(x) for x in values]
    return values if low < high else values[::-1]


def _check_size(size: int, place: str) -> None:
    if size > limits.SWEEP_POINTS:
        message = f"{size:,} points are past the limit of {limits.SWEEP_POINTS:,}. Use fewer."
        raise refusal(place, message)
