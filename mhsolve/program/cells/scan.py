"""The best grid point for a weighted sum of any number of tabulated curves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints

_CHUNK = 1_000_000  # numbers computed at a time
_RUN = 32  # points that are ruled out together
_WORTH_PRUNING = 30_000  # points


class Scan:
    """Weights and variants are (cells, t): each cell's function is Σ weight × table[variant]."""

    def __init__(self, table: Floats, shape: tuple[int, ...], allowed: Flags | None = None) -> None:
        """`allowed` (variants, points) marks what a cell may choose, by its first variant."""
        self.table, self.shape, self.allowed = table, shape, allowed

    def best(self, weights: Floats, variants: Ints) -> Ints:
        few_curves = len(self.table) <= 4 * weights.shape[1]
        large = self.table.shape[1] >= _WORTH_PRUNING and self.shape[-1] >= _RUN
        if large and few_curves and self.allowed is None:
            return self._best_in_runs(self._dense(weights, variants))
        return np.concatenate([values.argmax(1) for values in self._values(weights, variants)])

    def peaks(self, weights: Floats, variants: Ints, along: tuple[bool, ...], most: int) -> Ints:
        """The highest local maxima along the marked axes, as pairs of (cell, point)."""
        found, done = [], 0
        for values in self._values(weights, variants):
            grid = values.reshape(-1, *self.shape)
            is_peak = np.ones(grid.shape, bool)
            for axis in 1 + np.flatnonzero(along):
                rises = np.moveaxis(np.diff(grid, axis=axis) > 0, axis, 0)
                view = np.moveaxis(is_peak, axis, 0)
                view[1:] &= rises
                view[:-1] &= ~rises
            cell, point = np.nonzero(is_peak.reshape(values.shape) & (values > -np.inf))
            order = np.lexsort((-values[cell, point], cell))
            cell, point = cell[order], point[order]
            highest = np.arange(len(cell)) - cell.searchsorted(cell) < most
            found.append(np.column_stack([cell + done, point])[highest])
            done += len(values)
        return np.concatenate(found)

    def _dense(self, weights: Floats, variants: Ints) -> Floats:
        curves = len(self.table)
        flat = variants + curves * np.arange(len(variants))[:, None]
        return np.bincount(flat.ravel(), weights.ravel(), len(variants) * curves).reshape(
            -1, curves
        )

    def _values(self, weights: Floats, variants: Ints) -> Iterator[Floats]:
        """The cells' functions on the whole grid, a few cells at a time."""
        # A matrix product does about 16 multiplications in the time that one gathered curve takes.
        by_product = len(self.table) <= 16 * weights.shape[1]
        size = max(1, _CHUNK // self.table.shape[1] // (1 if by_product else weights.shape[1]))
        for i in range(0, len(variants), size):
            w, r = weights[i : i + size], variants[i : i + size]
            values = (
                self._dense(w, r) @ self.table if by_product else (w[:, None] @ self.table[r])[:, 0]
            )
            yield (
                values if self.allowed is None else np.where(self.allowed[r[:, 0]], values, -np.inf)
            )

    @cached_property
    def _runs(self) -> tuple[Ints, Floats, Floats, Floats]:
        """Short runs of points: their starts, the curves at both ends, and their sag either way."""
        length = self.shape[-1]
        offsets = np.minimum(np.arange(0, length, _RUN), length - _RUN)
        starts = (np.arange(0, self.table.shape[1], length)[:, None] + offsets).ravel()
        first, last = self.table[:, starts], self.table[:, starts + _RUN - 1]
        along = np.linspace(0, 1, _RUN)
        chord = np.array([1 - along, along]).T
        index = starts + np.arange(_RUN)[:, None]
        sag = np.empty((2, *first.shape))
        for variant, curve in enumerate(self.table):
            off_chord = curve[index]
            off_chord -= chord @ np.array([first[variant], last[variant]])
            sag[0, variant], sag[1, variant] = off_chord.max(0), -off_chord.min(0)
        return starts, first, last, sag.reshape(-1, len(starts))

    def _best_in_runs(self, dense: Floats) -> Ints:
        """Exact, like the full scan, but it skips each run whose bound is below some run's end."""
        starts, first, last, sag = self._runs
        best = np.empty(len(dense), int)
        size = max(1, _CHUNK // len(starts))
        for i in range(0, len(dense), size):
            weights = dense[i : i + size]
            ends = np.maximum(weights @ first, weights @ last)
            bounds = ends + np.maximum(np.hstack([weights, -weights]), 0) @ sag
            runs = starts[(bounds >= ends.max(1, keepdims=True)).any(0)]
            points = (runs[:, None] + np.arange(_RUN)).ravel()
            if not 0 < len(points) < self.table.shape[1] / 4:
                best[i : i + size] = [(w @ self.table).argmax() for w in weights]
            else:
                best[i : i + size] = points[(weights @ self.table.take(points, axis=1)).argmax(1)]
        return best
