"""An elastic LP that takes rows and columns of very different lengths, as lists of entries."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.solvers.backends.elastic import ElasticLP

_TOO_LARGE = 1e5  # an entry, for the scale that its column was given


class SparseLP(ElasticLP):
    def add_sparse_columns(self, objective: Floats, row: Ints, column: Ints, value: Floats) -> Ints:
        """Columns are counted from 0 here. Returns their numbers in the LP."""
        numbers = np.empty(len(objective), int)
        for lines, rows, values in _padded(len(objective), column, row, value):
            numbers[lines] = self.add_columns(objective[lines], rows, values)
        return numbers

    def heaviness(self, columns: Ints) -> Floats:
        """The factor by which each was scaled down, for the size of its entries."""
        return 1 / self._scale[columns]

    def add_sparse_rows(
        self, unit: Floats, row: Ints, column: Ints, value: Floats
    ) -> tuple[Ints, Ints]:
        """Elastic rows that are ≥ 0. Returns their numbers, and the columns that were retired."""
        each, value = np.arange(len(unit)), value * self._scale[column] / unit[row]
        retired = np.unique(column[abs(value) > _TOO_LARGE])
        if len(retired):
            value = np.where(np.isin(column, retired), 0.0, value)
            self.highs.set_upper(retired, 0)
        entries = np.append(row, each), np.append(column, 0 * each), np.append(value, 1 + 0 * each)
        numbers = np.empty(len(unit), int)
        for lines, columns, values in _padded(len(unit), *entries):
            zeros = np.zeros(len(lines))
            self.highs.add_rows(zeros, zeros + np.inf, columns, values)
            numbers[lines] = self._register(unit[lines], zeros > 0)
        return numbers, retired


def _padded(
    count: int, line: Ints, index: Ints, value: Floats
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Groups of lines of like length, each with its indices and values (lines, longest)."""
    width = int(index.max(initial=0)) + 1
    keys, slot = np.unique(line * width + index, return_inverse=True)
    (line, index), value = np.divmod(keys, width), np.bincount(slot, value, len(keys))
    lengths = np.bincount(line, minlength=count)
    place, group = np.arange(len(line)) - line.searchsorted(line), np.log2(lengths + 1) // 4
    for size in np.unique(group):
        lines, own = np.flatnonzero(group == size), group[line] == size
        indices = np.zeros((len(lines), max(lengths[lines].max(), 1)), int)
        values, where = np.zeros(indices.shape), (lines.searchsorted(line[own]), place[own])
        indices[where], values[where] = index[own], value[own]
        yield lines, indices, values
