"""Dense factorization by Cholesky, for a matrix whose top left block is positive definite."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from ..terms.arrays import EMPTY, Array, dense, every
from .blocks import NO_BLOCKS, Blocks

# A pivot below this share of its typical size has lost too many digits.
LEAST_PIVOT = 1e-7


class SchurComplement:
    """With the top left block as U'U and W = inv(U') J', factors W'W + diag(softness).

    A change of the softness alone, as in looking ahead, repeats only that last, small step.
    """

    def __init__(self) -> None:
        self.blocks = NO_BLOCKS
        self.top: Array | None = None  # U, or its diagonal if that is all of it
        self.whitened = self.gram = self.bottom = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        """False unless both factors are safely definite, and then the inertia is right."""
        before, self.blocks = self.blocks, blocks
        if not blocks.differs_only_in_softness(before):
            self._factor_top(blocks)
        if self.top is None or not len(blocks.softness):
            return self.top is not None
        bottom = _cholesky(self.gram, blocks.softness, 0.0)
        self.bottom = EMPTY if bottom is None else bottom
        return bottom is not None

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        top = self.top
        assert top is not None
        u, y = rhs[: len(top)], rhs[len(top) :]
        u = u / top if top.ndim == 1 else dtrsv(top, u, trans=1)
        if len(y):
            y = dtrsv(self.bottom, dtrsv(self.bottom, u.dot(self.whitened) - y, trans=1))
            u -= self.whitened.dot(y)
        return np.concatenate((u / top if top.ndim == 1 else dtrsv(top, u), y))

    def _factor_top(self, blocks: Blocks) -> None:
        hessian, diagonal, _, _, metric = blocks
        self.top, jacobian = None, dense(blocks.jacobian)
        if hessian is not None:
            self.top = _cholesky(dense(hessian).T, diagonal, metric)
        elif every(diagonal > LEAST_PIVOT * metric):
            self.top = np.sqrt(diagonal)
        if (top := self.top) is not None and len(jacobian):
            rows = jacobian.T
            self.whitened = rows / top[:, None] if top.ndim == 1 else dtrsm(1, top, rows, trans_a=1)
            self.gram = dsyrk(1.0, self.whitened, trans=1)


def _cholesky(matrix: Array, diagonal: Array, metric: Array | float) -> Array | None:
    """The upper factor of matrix + diag(diagonal), or None if a pivot is too small."""
    factor = np.array(matrix, order="F")
    main = factor.ravel("F")[:: len(factor) + 1]
    main += diagonal
    least = LEAST_PIVOT * (main + metric)
    factor, failed = dpotrf(factor, clean=0, overwrite_a=1)
    return factor if not failed and every(main * main > least) else None
