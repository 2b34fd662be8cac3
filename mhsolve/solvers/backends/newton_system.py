"""The linear algebra of an interior-point step: solve, for dx and dz,

    (stiffness − hessian) @ dx − jacobianᵀ @ dz = force,      jacobian @ dx + give × dz = wanted.

Eliminating dz leaves stiffness − hessian + jacobianᵀ jacobian / give. The step leads uphill only if
that is positive definite, and it is shifted until it is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mhsolve.arrays import Floats

_DENSE = 400  # variables, up to which a dense Cholesky factor is the quicker
_LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e12
_REFINEMENTS = 3
_REFINED = 1e-6  # of the force: a step that leaves less of it unbalanced is good enough

Solve = Callable[[Floats], Floats]


class Derivatives(NamedTuple):
    gradient: Floats  # of f
    jacobian: Any  # of c, a CSR array (rows, variables)
    hessian: Any  # of f + z · c, a CSR array (variables, variables)


class NewtonSystem:
    def __init__(self, dense: int) -> None:
        """The first `dense` rows may touch every variable."""
        self._dense_rows, self._last_shift = dense, 0.0

    def factor(self, slopes: Derivatives, stiffness: Floats, give: Floats) -> bool:
        """False if no shift will do, as when the derivatives are not finite."""
        _, jacobian, hessian = slopes
        self._slopes, self._transposed, self._give = slopes, jacobian.T, give
        size = len(stiffness)
        self._kept = 0 if size <= _DENSE else self._dense_rows  # rows that are not eliminated
        start = jacobian.indptr[self._kept]
        rest = jacobian.indices[start:], jacobian.indptr[self._kept :] - start
        shape = len(give) - self._kept, size
        scaled = jacobian.data[start:] / np.repeat(np.sqrt(give[self._kept :]), np.diff(rest[1]))
        half = sparse.csr_array((scaled, *rest), shape)
        matrix = half.T @ half
        if not (np.isfinite(matrix.data).all() and np.isfinite(hessian.data).all()):
            return False
        attempt = self._dense(matrix, hessian) if size <= _DENSE else self._sparse(matrix - hessian)
        self._diagonal = stiffness
        if (solve := attempt(stiffness)) is not None:
            self._solve, self._last_shift = solve, self._last_shift / 4
            return True
        # Each variable is shifted by a share of what would make its own row dominant, so that one
        # sharp bend does not hold all the others still.
        own = hessian.diagonal()
        lack = 1 + np.maximum(abs(hessian).sum(1) - abs(own) + own - stiffness, 0)
        shift = max(self._last_shift / 4, _LEAST_SHIFT)
        while (solve := attempt(stiffness + shift * lack)) is None:
            if (shift := 4 * shift) > _MOST_SHIFT:
                return False
        self._solve, self._last_shift, self._diagonal = solve, shift, stiffness + shift * lack
        return True

    def _dense(self, matrix: Any, hessian: Any) -> Callable[[Floats], Solve | None]:
        full = matrix.toarray() - hessian.toarray()
        diagonal = full.diagonal().copy()

        def attempt(added: Floats) -> Solve | None:
            np.fill_diagonal(full, diagonal + added)
            factor, failed = linalg.lapack.dpotrf(full, clean=False)
            return None if failed else lambda right: linalg.lapack.dpotrs(factor, right)[0]

        return attempt

    def _sparse(self, matrix: Any) -> Callable[[Floats], Solve | None]:
        """Without pivoting, the signs of the pivots are those of the eigenvalues."""
        size, kept = matrix.shape[0], self._kept
        border, each = self._slopes.jacobian[:kept].toarray(), np.arange(size + 1)

        def attempt(added: Floats) -> Solve | None:
            shifted = matrix + sparse.csc_array((added, each[:-1], each), matrix.shape)
            try:
                lu = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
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
        """Elimination loses the digits that a small `give` scales up. Refinement restores them."""
        _, jacobian, hessian = self._slopes
        dx, dz = self._eliminated(force, wanted)
        for _ in range(_REFINEMENTS):
            left = force - self._diagonal * dx + hessian @ dx + self._transposed @ dz
            if abs(left).max() <= _REFINED * min(abs(force).max(), 1):
                break
            more = self._eliminated(left, wanted - jacobian @ dx - self._give * dz)
            dx, dz = dx + more[0], dz + more[1]
        return dx, dz

    def _eliminated(self, force: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        size, kept = len(force), self._kept
        weights = wanted / self._give
        weights[:kept] = 0
        both = self._solve(np.append(force + self._transposed @ weights, wanted[:kept]))
        dz = (wanted - self._slopes.jacobian @ both[:size]) / self._give
        dz[:kept] = both[size:]
        return both[:size], dz
