"""Smaller systems with the same solution: rows with softness fold into the top left block."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import EMPTY, TINY, Array, Matrix, dense, is_dense
from ..terms.box import Box
from .blocks import Blocks, Factorization
from .dense import DenseFactorization
from .gram import Gram
from .limits import DENSE_ORDER_LIMIT, SQUARE_BYTES, refuse_beyond_memory, refuse_dense_system
from .schur import SchurComplement

# A row this much stiffer than the variables is not folded, since that would cost as many digits.
STIFF = 1e6
# Sparse rows are written out if one entry in this many is stored.
FULL = 10
# They are also written out if that adds no more entries than this.
FEW_ENTRIES = 1e5
# With no more variables than this, Cholesky costs more in calls than it saves.
CHOLESKY_ABOVE = 40


class FoldedBounds:
    """Moves the bounds onto the diagonal. `inner` gets the whole Jacobian and skips their rows."""

    def __init__(self, box: Box, inner: Factorization) -> None:
        self.box, self.inner, self.n = box, inner, len(box.lower)
        self.stiffness = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        count = self.box.count
        self.stiffness = np.reciprocal(softness[:count])
        diagonal = diagonal + np.bincount(self.box.index, self.stiffness, self.n)
        folded = Blocks(hessian, diagonal, jacobian, softness[count:], metric)
        return self.inner.factor(folded, check_inertia)

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        box, n = self.box, self.n
        own = rhs[n : n + box.count]
        reduced = np.concatenate((rhs[:n], rhs[n + box.count :]))
        reduced[:n] += np.bincount(box.index, box.sign * self.stiffness * own, n)
        z = self.inner.solve(reduced, refine)
        multipliers = self.stiffness * (box.sign * z[box.index] - own)
        return np.concatenate((z[:n], multipliers, z[n:]))


class CondensedRows:
    """A dense factorization with cost linear in the rows: only stiff ones stay in the matrix.

    It is by Cholesky where that is safe, and with pivoting elsewhere.
    """

    def __init__(self, skip: int) -> None:
        self.skip, self.cholesky, self.pivoted = skip, SchurComplement(), DenseFactorization()
        self.inner: Factorization = self.pivoted
        self.given: Matrix = EMPTY
        self.jacobian: Matrix = EMPTY  # the same, without the bounds
        self.gram: Gram | None = None  # of that Jacobian, once its rows are folded
        self.stiffness = self.kept = EMPTY
        self.room = 0  # for stiff rows

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        n, rows = len(diagonal), len(softness)
        if self.given is EMPTY:
            self._reserve(n, softness)
        if jacobian is not self.given:
            self.given, self.jacobian, self.gram = jacobian, jacobian[self.skip :], None
            if not is_dense(self.jacobian) and n * rows <= FULL * self.jacobian.nnz + FEW_ENTRIES:
                self.jacobian = self.jacobian.toarray()
        blocks = Blocks(hessian, diagonal, self.jacobian, softness, metric)
        self.kept = np.arange(rows)
        # Bounds change the top left block in every round, and then folding is cheaper.
        whole = is_dense(self.jacobian) and rows <= n and (hessian is None or not self.skip)
        if not whole:
            blocks = self._fold(blocks)
        if n > CHOLESKY_ABOVE and self.cholesky.factor(blocks, check_inertia):
            self.inner = self.cholesky
            return True
        self.inner = self.pivoted
        return self.pivoted.factor(self._fold(blocks) if whole else blocks, check_inertia)

    def _reserve(self, n: int, softness: Array) -> None:
        """Refuses now what might not fit later, when more rows are stiff."""
        equalities = int(np.count_nonzero(softness == 0))
        refuse_dense_system(n + equalities)
        # At most n rows are independent, so the stiffest n inequalities hold the others' digits.
        self.room = min(n + equalities, len(softness), DENSE_ORDER_LIMIT - n)
        size = SQUARE_BYTES * (n * n + 2 * (n + self.room) ** 2)
        refuse_beyond_memory(size, f"dense matrices of order {n + self.room}")

    def _fold(self, blocks: Blocks) -> Blocks:
        hessian, diagonal, jacobian, softness, metric = blocks
        own = diagonal if hessian is None else diagonal + hessian.diagonal()
        gram = self.gram = self.gram or Gram(jacobian)
        relative = softness / (gram.squares.dot(np.reciprocal(abs(own) + metric)) + TINY)
        kept = (relative < 1 / STIFF).nonzero()[0]
        if len(kept) > self.room:
            kept = kept[np.argsort(relative[kept], kind="stable")[: self.room]]
        self.kept = kept
        if len(kept) < len(softness):
            folded = softness.copy()
            folded[kept] = np.inf
            self.stiffness = np.reciprocal(folded)
            stiffening = gram(self.stiffness)
            hessian = stiffening if hessian is None else stiffening + dense(hessian)
            jacobian, softness = jacobian[kept], softness[kept]
        return Blocks(hessian, diagonal, dense(jacobian), softness, metric)

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        rows, n = self.jacobian.shape
        if len(self.kept) == rows:
            return self.inner.solve(rhs)
        own = rhs[n:]
        top = rhs[:n] + self.jacobian.T.dot(self.stiffness * own)
        z = self.inner.solve(np.concatenate((top, own[self.kept])))
        multipliers = self.stiffness * (self.jacobian.dot(z[:n]) - own)
        multipliers[self.kept] = z[n:]
        return np.concatenate((z[:n], multipliers))
