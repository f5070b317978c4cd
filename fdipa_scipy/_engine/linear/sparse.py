"""Sparse factorization without pivoting: scale, regularize, factor, refine."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Sparse, max_norm, with_data
from .assembly import Assembly, Placement, coordinates
from .blocks import Blocks
from .ldl import Qdldl, SuperLu, best_ldl

# After scaling. More on the rows would stop the refinement on long chains of equalities; a
# variable without curvature needs more, since it may be the first pivot.
REGULARIZATION, FLAT_REGULARIZATION = 1e-13, 1e-10
FLAT = 1e-3
BOOSTS = 1.0, 1e3, 1e6  # of the regularization, after a zero pivot
REFINEMENTS, ACCURACY = 5, 1e-11  # each must halve the residual


class SparseFactorization:
    def __init__(self, n: int, rows: int, skip: int) -> None:
        self.n, self.skip, order = n, skip, n + rows - skip
        self.assembly = Assembly((order, order))
        self.identity = sparse.identity(order, format="csr")
        self.pattern: Sparse = self.identity
        self.matrix: Sparse = self.identity
        self.scale = EMPTY
        self.ldl: Qdldl | SuperLu

    def _place(self, part: int, row: Array, column: Array) -> Placement:
        """The parts are the diagonal, the Jacobian and the Hessian."""
        entry = np.arange(len(row))
        if part == 1:
            entry = entry[row >= self.skip]
            row, column = row[entry] + (self.n - self.skip), column[entry]
            entry = np.concatenate((entry, entry))
            row, column = np.concatenate((row, column)), np.concatenate((column, row))
        return Placement(entry, row, column, np.ones(len(entry)))

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        n = self.n
        parts = [with_data(self.identity, np.concatenate((diagonal, -softness))), jacobian]
        data = self.assembly.data(parts if hessian is None else [*parts, hessian], self._place)
        if self.assembly.template is not self.pattern:
            self.pattern = self.assembly.template
            self.row, column = coordinates(self.pattern)
            self.column = column.astype(np.intp)
            self.main = np.flatnonzero(self.row == self.column)
            self.ldl = best_ldl(self.pattern, self.row, self.column)

        inverse = np.zeros(self.identity.shape[0])
        inverse[:n] = np.reciprocal(abs(data[self.main[:n]]) + metric)
        squares = data * data
        squares[self.main] = 0.0
        schur = with_data(self.pattern, squares).dot(inverse)[n:] + softness
        schur[schur == 0] = 1.0
        inverse[n:] = np.reciprocal(schur)
        self.scale = scale = np.sqrt(inverse)
        data *= scale[self.row]
        data *= scale[self.column]
        self.matrix = with_data(self.pattern, data)
        least = np.full(len(scale), -REGULARIZATION)
        least[:n] = np.where(abs(data[self.main[:n]]) < FLAT, FLAT_REGULARIZATION, REGULARIZATION)
        for boost in BOOSTS:
            regularized = data.copy()
            regularized[self.main] += boost * least
            if self.ldl.factor(regularized):
                return not check_inertia or self.ldl.positive_pivots() == n
        return False

    def solve(self, rhs: Array) -> Array:
        rhs = self.scale * rhs
        z = self.ldl.solve(rhs)
        residual = rhs - self.matrix.dot(z)
        error, goal = max_norm(residual), ACCURACY * max_norm(rhs)
        for _ in range(REFINEMENTS):
            if not error > goal:
                break
            refined = z + self.ldl.solve(residual)
            residual = rhs - self.matrix.dot(refined)
            error, before = max_norm(residual), error
            if error < before:
                z = refined
            if error > 0.5 * before:
                break
        return self.scale * z
