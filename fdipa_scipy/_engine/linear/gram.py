"""The products of one Jacobian that folding its rows needs, again for each softness."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Matrix, Sparse, dense, every, is_dense, squared, with_data

# With a smaller share of nonzeros, a product that skips the zeros beats BLAS.
MOSTLY_ZERO = 0.1
# If rows * n^2 is smaller, the product takes less time than finding the zeros.
SKIP_ZEROS_ABOVE = 2e6


class Gram:
    """Forms J' diag(w) J as a dense matrix, and keeps it: a shift of B leaves w as it is."""

    def __init__(self, jacobian: Matrix) -> None:
        self.jacobian = jacobian
        self.columns = _sparse_transpose(jacobian) if is_dense(jacobian) else None
        self.squares = squared(jacobian if self.columns is None else self.columns.T)
        self.weights = self.matrix = EMPTY

    def __call__(self, weights: Array) -> Array:
        """The caller must not write to the result."""
        if self.matrix is EMPTY or not every(weights == self.weights):
            self.matrix = EMPTY  # frees its memory for the next
            self.weights, self.matrix = weights, self._product(weights)
        return self.matrix

    def _product(self, weights: Array) -> Array:
        jacobian, columns = self.jacobian, self.columns
        if columns is not None:
            return with_data(columns, columns.data * weights[columns.indices]) @ jacobian
        root = np.sqrt(weights)
        rows = jacobian * root[:, None] if is_dense(jacobian) else sparse.diags(root) @ jacobian
        return dense(rows.T @ rows)


def _sparse_transpose(jacobian: Array) -> Sparse | None:
    """J' in CSR form, if that pays."""
    rows, n = jacobian.shape
    if rows * n * n <= SKIP_ZEROS_ABOVE:
        return None
    nonzero = jacobian.T != 0
    if np.count_nonzero(nonzero) > MOSTLY_ZERO * jacobian.size:
        return None
    column, row = np.divmod(np.flatnonzero(nonzero), rows)
    starts = np.searchsorted(column, np.arange(n + 1))
    return sparse.csr_matrix((jacobian[row, column], row, starts), (n, rows))
