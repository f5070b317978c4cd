"""Sparse factorization without pivoting: regularize, factor, refine."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Matrix, Sparse, max_norm, squared
from .assembly import Assembly, Placement, coordinates
from .blocks import NO_BLOCKS, Blocks
from .fill import column_counts
from .ldl import Qdldl, SuperLu, best_ldl
from .limits import FACTOR_BYTES, SPARSE_WORK_LIMIT, TooMuchFill, refuse_beyond_memory

# This share of its typical pivot regularizes each unknown. More on the rows would stop the
# refinement on long chains of equalities.
REGULARIZATION = 1e-13
# A variable without curvature needs this much, since it may be the first pivot.
FLAT_REGULARIZATION = 1e-10
# A curvature below this share of its typical pivot counts as none.
FLAT = 1e-3
# After a zero pivot, the regularization is multiplied by the next of these.
BOOSTS = 1.0, 1e3, 1e6
# One solve takes at most this many steps of iterative refinement.
REFINEMENTS = 5
# Refinement aims at this relative residual. A looser one costs iterations on long chains.
ACCURACY = 1e-11
# A dense factorization takes as long as order^3 / DENSE_SPEEDUP sparse operations.
DENSE_SPEEDUP = 40
# This many operations take about a second, and are not worth a look for something faster.
QUICK_WORK = 1e9
# A part of a pattern needs this many entries for each unknown to fill in completely.
ENTRIES_PER_UNKNOWN = 10


class SparseFactorization:
    def __init__(self, n: int, rows: int, skip: int) -> None:
        self.n, self.skip, order = n, skip, n + rows - skip
        self.assembly = Assembly((order, order))
        steps = np.arange(order + 1, dtype=np.int32)
        self.zero_diagonal = sparse.csr_matrix((np.zeros(order), steps[:-1], steps), (order, order))
        self.blocks = NO_BLOCKS
        self.pattern: Sparse = self.zero_diagonal
        self.scale = EMPTY  # of each unknown, so that the units cancel
        self.ldl: Qdldl | SuperLu

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        before, self.blocks = self.blocks, blocks
        hessian, diagonal, jacobian, softness, metric = blocks
        if hessian is not before.hessian or jacobian is not before.jacobian:
            self._fill(hessian, jacobian)
        top = self.curvature + diagonal
        typical = abs(top) + metric
        schur = (self.squares @ np.reciprocal(typical))[self.skip :] + softness
        schur[schur == 0] = 1.0
        self.scale = np.reciprocal(np.sqrt(np.concatenate((typical, schur))))
        self.matrix.data[self.main] = main = np.concatenate((top, -softness))
        least = np.where(abs(top) < FLAT * typical, FLAT_REGULARIZATION, REGULARIZATION)
        least = np.concatenate((least * typical, -REGULARIZATION * schur))
        for boost in BOOSTS:
            if (pivots := self.ldl.factor(main + boost * least)) is not None:
                return not check_inertia or int(np.count_nonzero(pivots > 0)) == self.n
        return False

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        z = self.ldl.solve(rhs)
        if not refine:
            return z
        residual = rhs - self.matrix @ z
        error, goal = max_norm(self.scale * residual), ACCURACY * max_norm(self.scale * rhs)
        for _ in range(REFINEMENTS):
            if not error > goal:
                break
            refined = z + self.ldl.solve(residual)
            residual = rhs - self.matrix @ refined
            error, before = max_norm(self.scale * residual), error
            if not error < before:
                break
            z = refined
        return z

    def _fill(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        """All but the diagonal, which alone changes while shifting or looking ahead."""
        parts = [self.zero_diagonal, jacobian] + ([] if hessian is None else [hessian])
        self.matrix = self.assembly(parts, self._place)
        if self.assembly.template is not self.pattern:
            self.pattern = self.assembly.template
            self._refuse_fill()
            row, column = coordinates(self.pattern)
            self.main = np.flatnonzero(row == column)
            self.ldl = best_ldl(self.pattern, row, column)
        self.ldl.load(self.matrix.data)
        self.curvature = self.matrix.data[self.main[: self.n]]
        self.squares = squared(jacobian)

    def _refuse_fill(self) -> None:
        """Raises where a dense factorization would be faster, or where both would be too slow."""
        dense_order = self.pattern.shape[0] - np.count_nonzero(self.blocks.softness)
        most_work = min(max(dense_order**3 / DENSE_SPEEDUP, QUICK_WORK), SPARSE_WORK_LIMIT)
        if min(self.pattern.shape[0], self.pattern.nnz / ENTRIES_PER_UNKNOWN) ** 3 / 3 > most_work:
            if (counts := column_counts(self.pattern, most_work)) is None:
                raise TooMuchFill
            refuse_beyond_memory(FACTOR_BYTES * counts.sum(), "a sparse factor")

    def _place(self, part: int, row: Array, column: Array) -> Placement:
        """The parts are the diagonal, the Jacobian and the Hessian."""
        entry = np.arange(len(row))
        if part == 1:
            entry = entry[row >= self.skip]
            row, column = row[entry] + (self.n - self.skip), column[entry]
            entry = np.concatenate((entry, entry))
            row, column = np.concatenate((row, column)), np.concatenate((column, row))
        return Placement(entry, row, column, np.ones(len(entry)))
