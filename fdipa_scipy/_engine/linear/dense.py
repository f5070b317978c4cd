"""Dense factorization, straight on LAPACK."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dsytrf

from ..arrays import EMPTY, TINY, Array, dense
from .blocks import CURVATURE_FLOOR, Blocks
from .limits import refuse_dense_system

REGULARIZATION = 1e-15  # after scaling; enough for redundant rows
REFINE = 0


class DenseFactorization:
    """Scales the matrix so that the units of variables and rows cancel, then factors it."""

    def __init__(self, bounds: int = 0) -> None:
        self.bounds = bounds  # the leading rows that are bounds
        self.scale = self.lu = self.pivots = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        n = len(diagonal)
        order = n + len(softness)
        refuse_dense_system(order)
        matrix = np.zeros((order, order))
        if hessian is not None:
            matrix[:n, :n] = dense(hessian)
        matrix[n:, :n] = jacobian
        matrix[:n, n:] = jacobian.T
        main = matrix.ravel()[:: order + 1]
        top = main[:n]
        top += diagonal

        squares = jacobian * jacobian
        stiffness = abs(top) + CURVATURE_FLOOR * metric
        if self.bounds:
            stiffness += np.reciprocal(softness[: self.bounds]).dot(squares[: self.bounds])
        schur = squares.dot(np.reciprocal(stiffness)) + softness
        schur[schur == 0] = 1.0
        main[n:] = -REGULARIZATION * schur - softness
        self.scale = scale = (np.concatenate((stiffness, schur)) + TINY) ** -0.5
        matrix *= scale
        matrix *= scale[:, None]
        if check_inertia and _positive_eigenvalues(matrix.T) != n:
            return False
        if REFINE:
            self.matrix = matrix.copy()
        self.lu, self.pivots, singular = dgetrf(matrix.T, True)
        return not singular

    def solve(self, rhs: Array) -> Array:
        rhs = self.scale * rhs
        z = dgetrs(self.lu, self.pivots, rhs)[0]
        if REFINE:
            z += dgetrs(self.lu, self.pivots, rhs - self.matrix.dot(z))[0]
        return self.scale * z


def _positive_eigenvalues(matrix: Array) -> int:
    """By Sylvester's law; each 2 by 2 pivot of Bunch and Kaufman has one of either sign."""
    factors, pivots, _ = dsytrf(matrix, 1, 32 * len(matrix))
    single = pivots > 0
    pairs = (len(pivots) - np.count_nonzero(single)) // 2
    return int(np.count_nonzero(single & (factors.diagonal() > 0)) + pairs)
