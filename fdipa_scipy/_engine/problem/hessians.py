"""Adds the user's Hessians into one matrix over the free variables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..linear.assembly import Assembly, Placement
from ..linear.limits import DENSE_BFGS_UP_TO, SPARSE_FROM, refuse_dense_system
from ..terms.arrays import Array, Matrix, dense, is_dense


class HessianSum:
    def __init__(self, free: Array, total: int, rows: int, insist: bool) -> None:
        self.free, self.total, self.insist = free, total, insist
        self.small = len(free) + rows <= SPARSE_FROM
        self.assembly = Assembly((len(free), len(free)))

    def __call__(self, parts: Sequence[Matrix]) -> Matrix | None:
        """None if a part is an operator that is too large to be worth writing out."""
        n = len(self.free)
        if not parts:
            return np.zeros((n, n)) if self.small else sparse.csr_matrix((n, n))
        if not self.small and all(map(sparse.issparse, parts)):
            return self.assembly(parts, self._place)
        total = None
        for part in parts:
            if not is_dense(part):
                operator = isinstance(part, LinearOperator)
                if operator and n > DENSE_BFGS_UP_TO and not self.insist:
                    return None
                refuse_dense_system(n)
                part = part @ np.eye(self.total) if operator else dense(part)
            total = part if total is None else total + part
        assert total is not None
        return total if n == self.total else total[np.ix_(self.free, self.free)]

    def _place(self, part: int, row: Array, column: Array) -> Placement:
        position = np.full(self.total, -1)
        position[self.free] = np.arange(len(self.free))
        row, column = position[row], position[column]
        entry = np.flatnonzero((row >= 0) & (column >= 0))
        return Placement(entry, row[entry], column[entry], np.ones(len(entry)))
