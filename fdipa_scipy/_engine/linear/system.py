"""The matrix of (6.12) and (6.13), whatever its storage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..arrays import EMPTY, Array, Matrix, is_dense
from ..box import Box
from .blocks import Blocks, Factorization
from .dense import DenseFactorization
from .elimination import CondensedRows, FoldedBounds
from .sparse import SparseFactorization

UNFOLDED_UP_TO = 60  # below this order, elimination costs more in calls than it saves
FIRST_SHIFT, SMALLEST_SHIFT, LARGEST_SHIFT = 1e-6, 1e-10, 1e20  # of the metric


class LowRank(NamedTuple):
    """The matrix diag(diagonal) - vectors' inv(middle) vectors, with a few rows in `vectors`."""

    diagonal: Array
    vectors: Array
    middle: Array


class KKTSystem:
    """Solves

        [ B        J'       ] [ d ]   [ top    ]
        [ J  -diag(softness)] [ y ] = [ bottom ]

    This is the paper's matrix with each inequality's row divided by its multiplier, so the
    softness is -g / lambda for inequalities and 0 for equalities. B is a dense or sparse matrix,
    a vector (a diagonal) or a `LowRank`.
    """

    def __init__(self, box: Box) -> None:
        self.box, self.n = box, len(box.lower)
        self.no_shift = np.zeros(self.n)
        self.last_shift = self.damping = 0.0
        self._factorizations: dict[bool, Factorization] = {}
        self._vectors = self._solved = self._capacitance = EMPTY

    def factor(
        self, b: Matrix, jacobian: Matrix, softness: Array, metric: Array, convex: bool = True
    ) -> bool:
        """Unless B is known to be `convex`, adds a multiple of `metric` until d0 is descent."""
        update = None
        if type(b) is LowRank:
            update, b = b, b.diagonal
        hessian, diagonal = (None, b) if b.ndim == 1 else (b, self.no_shift)
        if self.damping:
            diagonal = diagonal + self.damping * metric
        factorization = self._factorization(hessian, jacobian)
        blocks, shift = Blocks(hessian, diagonal, jacobian, softness, metric), 0.0
        while not factorization.factor(blocks, not convex):
            if shift:
                shift *= 8
            else:
                shift = max(self.last_shift / 3, SMALLEST_SHIFT) if self.last_shift else FIRST_SHIFT
            if shift > LARGEST_SHIFT:
                return False
            blocks = blocks._replace(diagonal=diagonal + shift * metric)
        self.last_shift = shift or self.last_shift
        self._factored, self._vectors = factorization, EMPTY
        if update is not None:
            self._add(update, len(softness))
        return True

    def solve(self, rhs: Array) -> Array:
        z = self._factored.solve(rhs)
        if self._vectors is EMPTY:
            return z
        weights = dgetrs(self._capacitance, self._pivots, self._vectors.dot(z[: self.n]))[0]
        return z + weights.dot(self._solved)

    def _factorization(self, hessian: Matrix, jacobian: Matrix) -> Factorization:
        dense = is_dense(jacobian) or is_dense(hessian)
        if dense not in self._factorizations:
            rows, bounds = jacobian.shape[0], self.box.count
            chosen: Factorization
            if is_dense(jacobian) and self.n + rows <= UNFOLDED_UP_TO:
                chosen = DenseFactorization()
            else:
                chosen = (
                    CondensedRows(bounds) if dense else SparseFactorization(self.n, rows, bounds)
                )
                if bounds:
                    chosen = FoldedBounds(self.box, chosen)
            self._factorizations[dense] = chosen
        return self._factorizations[dense]

    def _add(self, update: LowRank, rows: int) -> None:
        """Prepares the Sherman-Morrison-Woodbury formula for the low-rank term."""
        n, rhs = self.n, np.zeros(self.n + rows)
        if self._solved.shape != (len(update.vectors), len(rhs)):
            self._solved = np.empty((len(update.vectors), len(rhs)))
        for vector, solved in zip(update.vectors, self._solved, strict=True):
            rhs[:n] = vector
            solved[:] = self._factored.solve(rhs)
        capacitance = update.middle - update.vectors @ self._solved[:, :n].T
        self._capacitance, self._pivots, singular = dgetrf(capacitance)
        if not singular:
            self._vectors = update.vectors
