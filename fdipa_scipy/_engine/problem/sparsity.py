"""Notices dense arrays that are mostly zero, and stores them as sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Matrix, Sparse, is_dense, with_data

# With a larger share of nonzeros, the sparse factors fill in and dense ones are faster.
MOST_DENSITY = 0.1


def are_mostly_zero(parts: Sequence[Matrix]) -> bool:
    """Whether the matrices, taken together, have few enough nonzeros for sparse storage."""
    nonzeros = sum(int(np.count_nonzero(part)) if is_dense(part) else part.nnz for part in parts)
    return nonzeros < MOST_DENSITY * sum(part.shape[0] * part.shape[1] for part in parts)


class Compressor:
    """Turns successive values of one matrix into CSR form.

    An entry that is zero at one point need not be so at the next. The pattern therefore holds
    every entry that has been nonzero so far, and soon stops changing.
    """

    def __init__(self, free: Array) -> None:
        """Only the columns `free` are used later, so NaN in another is no failure."""
        self._free = free
        self._given: Array = EMPTY
        self._position = np.zeros(0, np.intp)  # of each stored entry, in the flattened array
        self._stored: Sparse | None = None

    def __call__(self, matrix: Matrix) -> Sparse:
        if not is_dense(matrix):
            return matrix
        if matrix is self._given and self._stored is not None:  # as a linear constraint's is
            return self._stored
        self._given, values = matrix, matrix.take(self._position)
        if self._stored is not None and np.count_nonzero(values) == np.count_nonzero(matrix != 0):
            self._stored = with_data(self._stored, values)
            return self._stored
        nonzero = self._entries_to_store(matrix).ravel()
        nonzero[self._position] = True
        self._position, (rows, columns) = nonzero.nonzero()[0], matrix.shape
        starts = np.searchsorted(self._position, np.arange(rows + 1) * columns)
        structure = matrix.take(self._position), self._position % columns, starts
        self._stored = sparse.csr_matrix(structure, matrix.shape)
        return self._stored

    def _entries_to_store(self, matrix: Array) -> Array:
        """The finite nonzeros, and one entry that is not finite in each row that has any.

        A function that fails may return NaN everywhere, which must not fill the pattern. One such
        entry in a row is enough to show the failure.
        """
        finite = np.isfinite(matrix)
        stored = finite & (matrix != 0)
        failed = ~finite[:, self._free]
        if failed.any():
            known = np.zeros(matrix.shape, bool)
            known.flat[self._position] = True
            unseen = failed.any(1) & ~(failed & known[:, self._free]).any(1)
            stored[unseen, self._free[failed[unseen].argmax(1)]] = True
        return stored
