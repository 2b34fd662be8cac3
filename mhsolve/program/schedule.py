"""Choices that must follow a formula of output and of a few bounded terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.formula.calculus import derivative, enclose
from mhsolve.formula.expression import Expr


@dataclass(frozen=True, eq=False)
class Schedule:
    """Terms are arrays (..., terms), and the choices that they give are (..., outputs, d)."""

    formulas: tuple[Expr, ...]  # one for each variable of the choice
    names: tuple[str, ...]  # of the terms
    low: Floats
    high: Floats
    context: Mapping[str, Floats]  # each (settings, outputs)

    def values(self, setting: Ints | int, terms: Floats) -> dict[str, Any]:
        """What each name in the formulas stands for."""
        known = {name: values[setting] for name, values in self.context.items()}
        return known | {name: terms[..., i, None] for i, name in enumerate(self.names)}

    def choices(self, setting: int, terms: Floats) -> Floats:
        values = self.values(setting, terms)
        return self._stack([formula(values) for formula in self.formulas], terms)

    def slopes(self, setting: int, terms: Floats) -> Floats:
        """∂choice/∂term: (outputs, d, terms)."""
        values = self.values(setting, terms)
        flat = self._stack([slope(values) for slope in self._slopes], terms)
        return np.where(np.isfinite(flat), flat, 0).reshape(len(flat), len(self.formulas), -1)

    @cached_property
    def _slopes(self) -> list[Expr]:
        return [derivative(formula, name) for formula in self.formulas for name in self.names]

    def ranges(self, setting: int, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Bounds on the choices while the terms stay between low and high; NaN if unknown."""
        below, above = self.values(setting, low), self.values(setting, high)
        boxes = {n: (v, v if n in self.context else above[n]) for n, v in below.items()}
        lows, highs = zip(*(enclose(formula, boxes) for formula in self.formulas))
        return self._stack(list(lows), low), self._stack(list(highs), low)

    def _stack(self, parts: list[Any], terms: Floats) -> Floats:
        outputs = next(iter(self.context.values())).shape[1]
        result = np.empty((*terms.shape[:-1], outputs, len(parts)))
        for i, values in enumerate(parts):
            result[..., i] = values
        return result
