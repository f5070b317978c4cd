"""LDL' factors of a symmetric matrix on a fixed pattern, ordered once: qdldl, or else SuperLU."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..terms.arrays import Array, Sparse

CROWDED, LEAST_CROWDED = 5, 16.0  # entries: a row with more, over the order's root, counts as dense


def best_ldl(pattern: Sparse, row: Array, column: Array) -> Qdldl | SuperLu:
    try:
        import qdldl
    except ImportError:
        return SuperLu(pattern, row, column)
    return Qdldl(qdldl, pattern, row, column)


def _columns(major: Array, minor: Array, order: int) -> Sparse:
    """A CSC matrix of zeros, from entries sorted by column."""
    indptr = np.searchsorted(major, np.arange(order + 1))
    return sparse.csc_matrix((np.zeros(len(minor)), minor, indptr), shape=(order, order))


class Qdldl:
    def __init__(self, module: Any, pattern: Sparse, row: Array, column: Array) -> None:
        self.module, self.solver = module, None
        # The lower triangle by rows is the upper triangle by columns.
        self.entries = np.flatnonzero(column <= row)
        self.upper = _columns(row[self.entries], column[self.entries], pattern.shape[0])

    def factor(self, data: Array) -> bool:
        self.upper.data = data[self.entries]
        try:
            if self.solver is None:
                self.solver = self.module.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return False
        assert self.solver is not None
        self.solve = self.solver.solve
        self.pivots = self.solver.factors()[1]  # `update` does not report a zero pivot
        return bool(np.isfinite(self.pivots).all() and self.pivots.all())

    def positive_pivots(self) -> int:
        return int(np.count_nonzero(self.pivots > 0))


class SuperLu:
    """With diagonal pivots, LU of a symmetric matrix is LDL' and the diagonal of U is D."""

    def __init__(self, pattern: Sparse, row: Array, column: Array) -> None:
        order = pattern.shape[0]
        self.position = position = _ordering(pattern, row, column)
        self.original = np.argsort(position)
        self.entries = np.argsort(position[column] * order + position[row])
        self.matrix = _columns(position[column[self.entries]], position[row[self.entries]], order)

    def factor(self, data: Array) -> bool:
        self.matrix.data = data[self.entries]
        try:
            self.lu = _diagonal_lu(self.matrix, "NATURAL")
        except RuntimeError:  # a zero pivot
            return False
        return bool((self.lu.perm_r == self.lu.perm_c).all())

    def solve(self, rhs: Array) -> Array:
        return self.lu.solve(rhs[self.original])[self.position]

    def positive_pivots(self) -> int:
        return int(np.count_nonzero(self.lu.U.diagonal() > 0))


def _diagonal_lu(matrix: Sparse, ordering: str) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=2, options=options)


def _ordering(pattern: Sparse, row: Array, column: Array) -> Array:
    """The position of each unknown: minimum degree, with the dense rows last so they fill nothing.

    SciPy gives SuperLU's ordering only with a factorization, so this factors a stand-in.
    """
    order = pattern.shape[0]
    crowded = np.diff(pattern.indptr) > max(LEAST_CROWDED, CROWDED * np.sqrt(order))
    kept = (row == column) | ~(crowded[row] | crowded[column])
    stand_in = _columns(row[kept], column[kept], order)
    stand_in.data = np.where(row[kept] == column[kept], 2.0 * order, 1.0)
    rank = _diagonal_lu(stand_in, "MMD_AT_PLUS_A").perm_c + order * crowded
    position = np.empty(order, np.int64)
    position[np.argsort(rank)] = np.arange(order)
    return position
