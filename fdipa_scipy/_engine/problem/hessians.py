"""Adds the user's Hessians into one matrix over the free variables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..linear.assembly import Assembly, Placement
from ..linear.limits import DENSE_BFGS_UP_TO, SPARSE_FROM, refuse_dense_system
from ..terms.arrays import Array, Matrix, dense, is_dense
from .sparsity import Compressor, are_mostly_zero


class HessianSum:
    """Sums Hessians that may each be an array, a sparse matrix or an operator.

    `free` numbers the free variables among the `total`, and `rows` counts the general rows. If
    `insist` is set, the user asked for the exact Hessian, so an operator of any size is written
    out.
    """

    def __init__(self, free: Array, total: int, rows: int, insist: bool) -> None:
        self.free, self.total, self.insist = free, total, insist
        self.small = len(free) + rows <= SPARSE_FROM
        self.assembly = Assembly((len(free), len(free)))
        self.compressors: defaultdict[int, Compressor] = defaultdict(lambda: Compressor(free))

    def __call__(self, parts: Sequence[Matrix], sparse_rows: bool) -> Matrix | None:
        """The sum, or None if a part is an operator that is too large to be worth writing out."""
        n = len(self.free)
        small = self.small and not sparse_rows
        if not parts:
            return np.zeros((n, n)) if small else sparse.csr_matrix((n, n))
        operators = any(isinstance(part, LinearOperator) for part in parts)
        if not (small or operators):
            arrays = [part for part in parts if is_dense(part)]
            if not arrays or (sparse_rows and all(are_mostly_zero([part]) for part in arrays)):
                stored = [self.compressors[k](part) for k, part in enumerate(parts)]
                return self.assembly(stored, self._place)
        if operators and n > DENSE_BFGS_UP_TO and not self.insist:
            return None
        if not all(map(is_dense, parts)):
            refuse_dense_system(n)
        total = self._dense(parts[0])
        for part in parts[1:]:
            total += self._dense(part)
        return total

    def _dense(self, part: Matrix) -> Array:
        """The part as an array that may be overwritten. Fixed variables are dropped first."""
        free, whole = self.free, len(self.free) == self.total
        if is_dense(part):
            return part if whole else part[np.ix_(free, free)]
        if not isinstance(part, LinearOperator):
            return dense(part if whole else part[free][:, free])
        matrix = np.empty((len(free), len(free)))
        for column, axis in enumerate(free):
            matrix[:, column] = part.matvec(np.eye(1, self.total, axis)[0])[free]
        return matrix

    def _place(self, part: int, row: Array, column: Array) -> Placement:
        """Where a part's entries go in the sum. Those of fixed variables go nowhere."""
        position = np.full(self.total, -1)
        position[self.free] = np.arange(len(self.free))
        row, column = position[row], position[column]
        entry = np.flatnonzero((row >= 0) & (column >= 0))
        return Placement(entry, row[entry], column[entry], np.ones(len(entry)))
