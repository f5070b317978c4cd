"""LDL' factors of a symmetric matrix on a fixed pattern, ordered once: qdldl, or else SuperLU.

`load` takes the stored entries. `factor` replaces their diagonal, and returns the pivots, or None
if one is zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..terms.arrays import Array, Sparse, every, is_finite
from .fill import SUPERLU, SYMMETRIC, minimum_degree


def best_ldl(pattern: Sparse, row: Array, column: Array) -> Qdldl | SuperLu:
    try:
        import qdldl
    except ImportError:
        return SuperLu(pattern, row, column)
    return Qdldl(qdldl, pattern, row, column)


def _columns(major: Array, minor: Array, order: int) -> Sparse:
    """A CSC matrix of zeros, from entries sorted by column."""
    indptr = np.append(0, np.bincount(major, minlength=order).cumsum())
    return sparse.csc_matrix((np.zeros(len(minor)), minor, indptr), shape=(order, order))


class Qdldl:
    def __init__(self, module: Any, pattern: Sparse, row: Array, column: Array) -> None:
        self.module, self.solver = module, None
        # The lower triangle by rows is the upper triangle by columns.
        self.entries = np.flatnonzero(column <= row)
        self.upper = _columns(row[self.entries], column[self.entries], pattern.shape[0])
        self.main = self.upper.indptr[1:].astype(np.intp) - 1

    def load(self, data: Array) -> None:
        self.upper.data = data[self.entries]

    def factor(self, diagonal: Array) -> Array | None:
        self.upper.data[self.main] = diagonal
        try:
            if self.solver is None:
                self.solver = self.module.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except (RuntimeError, ValueError):
            return None
        assert self.solver is not None
        self.solve = self.solver.solve
        pivots = self.solver.factors()[1]  # `update` does not report a zero pivot
        return pivots if is_finite(pivots) and every(pivots != 0) else None


class SuperLu:
    """With diagonal pivots, LU of a symmetric matrix is LDL' and the diagonal of U is D."""

    def __init__(self, pattern: Sparse, row: Array, column: Array) -> None:
        order, self.original = pattern.shape[0], minimum_degree(pattern)
        self.position = position = np.argsort(self.original)
        self.entries = np.argsort(position[column] * order + position[row])
        self.matrix = _columns(position[column[self.entries]], position[row[self.entries]], order)
        self.main = np.flatnonzero((row == column)[self.entries])[position]

    def load(self, data: Array) -> None:
        self.matrix.data = data[self.entries]

    def factor(self, diagonal: Array) -> Array | None:
        self.matrix.data[self.main] = diagonal
        try:
            self.lu = splu(self.matrix, "NATURAL", options=SYMMETRIC, **SUPERLU)
        except RuntimeError:
            return None
        return self.lu.U.diagonal() if every(self.lu.perm_r == self.lu.perm_c) else None

    def solve(self, rhs: Array) -> Array:
        return self.lu.solve(rhs[self.original])[self.position]
