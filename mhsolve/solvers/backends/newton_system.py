"""The linear algebra of an interior-point step: solve, for dx and dz,

    (stiffness − hessian) @ dx − jacobianᵀ @ dz = force,      jacobian @ dx + give × dz = wanted.

Eliminating dz leaves stiffness − hessian + jacobianᵀ jacobian / give. The step leads uphill only if
that is positive definite, and it is shifted until it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mhsolve.arrays import Floats, Ints

_DENSE = 400  # variables, up to which a dense Cholesky factor is the quicker
_LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e12

Solve = Callable[[Floats], Floats]
Attempt = Callable[[Floats], Solve | None]  # factors the matrix, with this added to its diagonal


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a sparse matrix has entries, in the order of its rows. Those in one place add up.

    A step takes a dozen products, and SciPy's arrays would cost more to build than these do to use.
    """

    rows: Ints
    columns: Ints
    shape: tuple[int, int]
    dense: int = 0  # this many rows at the top may touch every column

    def times(self, entries: Floats, x: Floats) -> Floats:
        return np.bincount(self.rows, entries * x[self.columns], self.shape[0])

    def transposed_times(self, entries: Floats, z: Floats) -> Floats:
        return np.bincount(self.columns, entries * z[self.rows], self.shape[1])

    @cached_property
    def starts(self) -> Ints:
        return self.rows.searchsorted(np.arange(self.shape[0] + 1))

    def top(self, entries: Floats) -> Floats:
        """The dense rows, as a full array."""
        own, size = slice(self.starts[self.dense]), self.shape[1]
        places = self.rows[own] * size + self.columns[own]
        return np.bincount(places, entries[own], self.dense * size).reshape(-1, size)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints, Ints]:
        """Every two entries that share one of the other rows, and their place in the square."""
        own = np.arange(self.starts[self.dense], len(self.rows))
        ends, counts = self.starts[self.rows[own] + 1], np.diff(self.starts)[self.rows[own]]
        one = own.repeat(counts)
        other = np.arange(len(one)) + (ends - counts.cumsum()).repeat(counts)
        return one, other, self.columns[one] * self.shape[1] + self.columns[other]


class Derivatives(NamedTuple):
    gradient: Floats  # of f
    pattern: Pattern  # of the Jacobian of c, (rows, variables)
    jacobian: Floats  # its entries
    hessian: tuple[Floats, Ints, Ints]  # of f + z · c: entries, rows and columns, in any order


class NewtonSystem:
    def __init__(self) -> None:
        self._last_shift = 0.0

    def factor(self, slopes: Derivatives, stiffness: Floats, give: Floats) -> bool:
        """False if no shift will do, as when the derivatives are not finite."""
        self._slopes, self._give, size = slopes, give, len(stiffness)
        bends, rows, columns = slopes.hessian
        scaled = slopes.jacobian / np.sqrt(give)[slopes.pattern.rows]
        if not np.isfinite(scaled @ scaled + bends.sum() + stiffness.sum()):
            return False
        self._kept = 0 if size <= _DENSE else slopes.pattern.dense  # rows that are not eliminated
        attempt = self._dense(scaled) if size <= _DENSE else self._sparse(scaled)
        if (solve := attempt(stiffness)) is not None:
            self._solve, self._last_shift = solve, self._last_shift / 4
            return True
        # Each variable is shifted by a share of what would make its own row dominant, so that one
        # sharp bend does not hold all the others still.
        excess = np.bincount(rows, np.where(rows == columns, bends, abs(bends)), size)
        lack = 1 + np.maximum(excess - stiffness, 0)
        shift = max(self._last_shift / 4, _LEAST_SHIFT)
        while (solve := attempt(stiffness + shift * lack)) is None:
            if (shift := 4 * shift) > _MOST_SHIFT:
                return False
        self._solve, self._last_shift = solve, shift
        return True

    def _dense(self, scaled: Floats) -> Attempt:
        pattern, (bends, rows, columns) = self._slopes.pattern, self._slopes.hessian
        (one, other, place), top, size = pattern.pairs, pattern.top(scaled), pattern.shape[1]
        entries = np.append(scaled[one] * scaled[other], -bends)
        full = np.bincount(np.append(place, rows * size + columns), entries, size**2)
        full = full.reshape(size, size) + top.T @ top
        diagonal = full.diagonal().copy()

        def attempt(added: Floats) -> Solve | None:
            np.fill_diagonal(full, diagonal + added)
            factor, failed = linalg.lapack.dpotrf(full.T, lower=True, clean=False)
            if failed:
                return None
            return lambda right: linalg.lapack.dpotrs(factor, right, lower=True)[0]

        return attempt

    def _sparse(self, scaled: Floats) -> Attempt:
        """Without pivoting, the signs of the pivots are those of the eigenvalues."""
        pattern, (bends, rows, columns) = self._slopes.pattern, self._slopes.hessian
        size, kept, border = pattern.shape[1], self._kept, pattern.top(self._slopes.jacobian)
        first, each = pattern.starts[kept], np.arange(size)
        rest = scaled[first:], pattern.columns[first:], pattern.starts[kept:] - first
        half = sparse.csr_array(rest, (pattern.shape[0] - kept, size))
        squared, places = half.T @ half, (np.append(rows, each), np.append(columns, each))

        def attempt(added: Floats) -> Solve | None:
            matrix = squared + sparse.csc_array((np.append(-bends, added), places), (size, size))
            try:
                lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, 1, 4, {"SymmetricMode": True})
            except RuntimeError:  # singular
                return None
            across = lu.solve(border.T) if kept else border.T
            corner = border @ across + np.diag(self._give[:kept])
            if (lu.perm_r != lu.perm_c).any() or not np.isfinite(corner).all():
                return None
            # The dense rows make up for as many negative eigenvalues as the corner has.
            if (lu.U.diagonal() <= 0).sum() != (np.linalg.eigvalsh(corner) <= 0).sum():
                return None
            inverse = np.linalg.pinv(corner, 0.0)

            def solve(right: Floats) -> Floats:
                first = lu.solve(right[:size])
                dz = inverse @ (right[size:] - border @ first)
                return np.append(first + across @ dz, dz)

            return solve

        return attempt

    def solve(self, force: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        (_, pattern, jacobian, _), size, kept = self._slopes, len(force), self._kept
        weights = wanted / self._give
        weights[:kept] = 0
        force = force + pattern.transposed_times(jacobian, weights)
        both = self._solve(np.append(force, wanted[:kept]))
        dz = (wanted - pattern.times(jacobian, both[:size])) / self._give
        dz[:kept] = both[size:]
        return both[:size], dz
