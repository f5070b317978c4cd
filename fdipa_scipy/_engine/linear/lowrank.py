"""A low-rank term in B, applied to existing factors by the Sherman-Morrison-Woodbury formula."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..terms.arrays import Array, Matrix, is_finite
from .blocks import Blocks, Factorization


class LowRank(NamedTuple):
    """base + diag(diagonal) - vectors' inv(middle) vectors, with a few rows in `vectors`."""

    diagonal: Array
    vectors: Array
    middle: Array  # it has as many positive eigenvalues as negative ones
    base: Matrix | None = None


class LowRankUpdate:
    """`inner` factors the matrix that has B without its low-rank term."""

    def __init__(self, b: LowRank, inner: Factorization) -> None:
        self.b, self.inner, self.n = b, inner, len(b.diagonal)

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        if not self.inner.factor(blocks, check_inertia):
            return False
        vectors, n = self.b.vectors, self.n
        rhs = np.zeros(n + len(blocks.softness))
        self.solved = np.empty((len(vectors), len(rhs)))
        for vector, solved in zip(vectors, self.solved, strict=True):
            rhs[:n] = vector
            solved[:] = self.inner.solve(rhs, refine=False)  # its error changes only B
        capacitance = self.b.middle - vectors @ self.solved[:, :n].T
        self.lu, self.pivots, self.singular = dgetrf(capacitance)
        if not check_inertia or self.singular or not is_finite(capacitance):
            return True
        # By Haynsworth's formula, the term keeps the inertia if this has that of `middle`.
        return 2 * int(np.count_nonzero(np.linalg.eigvalsh(capacitance) > 0)) == len(vectors)

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        if not self.singular:  # else the diagonal alone must do
            weights = dgetrs(self.lu, self.pivots, self.solved.dot(rhs))[0]
            rhs = np.concatenate((rhs[: self.n] + weights.dot(self.b.vectors), rhs[self.n :]))
        return self.inner.solve(rhs, refine)
