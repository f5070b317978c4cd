"""A low-rank term in B, applied to existing factors by the Sherman-Morrison-Woodbury formula."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..terms.arrays import Array
from .blocks import Blocks, Factorization


class LowRank(NamedTuple):
    """The matrix diag(diagonal) - vectors' inv(middle) vectors, with a few rows in `vectors`."""

    diagonal: Array
    vectors: Array
    middle: Array


class LowRankUpdate:
    """`inner` factors the matrix that has only the diagonal of B."""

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
        return True

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        if not self.singular:  # else the diagonal alone must do
            weights = dgetrs(self.lu, self.pivots, self.solved.dot(rhs))[0]
            rhs = np.concatenate((rhs[: self.n] + weights.dot(self.b.vectors), rhs[self.n :]))
        return self.inner.solve(rhs, refine)
