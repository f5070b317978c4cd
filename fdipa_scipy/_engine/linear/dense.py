"""Dense factorization, straight on LAPACK."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dsytrf

from ..terms.arrays import EMPTY, Array, dense
from .blocks import NO_BLOCKS, Blocks

# This share of a row's typical pivot is enough to make redundant rows solvable.
REGULARIZATION = 1e-15
# LAPACK gets this many columns of workspace.
BLOCK = 32


class DenseFactorization:
    """Scales the matrix so that the units of variables and rows cancel, then factors it.

    It solves by LU, since older SciPy has no solve for the symmetric factorization. Partial
    pivoting does not depend on the scale of the columns, so LU needs only the rows scaled.
    """

    def __init__(self) -> None:
        self.blocks = NO_BLOCKS
        self.matrix = self.scale = self.lu = self.pivots = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        before, self.blocks = self.blocks, blocks
        if not blocks.differs_only_in_softness(before):
            self._fill(blocks)
        np.subtract(self.regularization, blocks.softness, self.bottom)
        np.power(self.schur - self.bottom, -0.5, self.row_scale)
        matrix = self.matrix * self.scale
        if check_inertia and _positive_eigenvalues((matrix * self.column).T) != len(self.top):
            return False
        self.lu, self.pivots, singular = dgetrf(matrix.T, True)
        return not singular

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        return dgetrs(self.lu, self.pivots, self.scale * rhs, 0, True)[0]

    def _fill(self, blocks: Blocks) -> None:
        """All but the softness, which alone changes while looking ahead."""
        hessian, diagonal, _, softness, metric = blocks
        jacobian = dense(blocks.jacobian)
        n = len(diagonal)
        if len(self.scale) != n + len(softness):
            self._allocate(n, n + len(softness))
        self.corner[...] = 0.0 if hessian is None else dense(hessian)
        self.left[...] = self.right[...] = jacobian
        self.top += diagonal
        inverse = np.reciprocal(abs(self.top) + metric)
        np.sqrt(inverse, out=self.variable_scale)
        self.schur = (jacobian * jacobian).dot(inverse)  # estimates the rows' own diagonal
        if np.count_nonzero(self.schur) < len(softness):
            self.schur[(self.schur == 0) & (softness == 0)] = 1.0
        self.regularization = -REGULARIZATION * self.schur

    def _allocate(self, n: int, order: int) -> None:
        self.matrix, self.scale = np.zeros((order, order)), np.empty(order)
        main = self.matrix.ravel()[:: order + 1]
        self.top, self.bottom = main[:n], main[n:]
        self.corner, self.left = self.matrix[:n, :n], self.matrix[n:, :n]
        self.right = self.matrix[:n, n:].T
        self.variable_scale, self.row_scale = self.scale[:n], self.scale[n:]
        self.column = self.scale[:, None]


def _positive_eigenvalues(matrix: Array) -> int:
    """By Sylvester's law; each 2 by 2 pivot of Bunch and Kaufman has one of either sign."""
    factors, pivots, _ = dsytrf(matrix, 1, BLOCK * len(matrix))
    single = pivots > 0
    pairs = (len(pivots) - np.count_nonzero(single)) // 2
    return int(np.count_nonzero(single & (factors.diagonal() > 0)) + pairs)
