"""Groups the columns of a sparse Jacobian so that one evaluation serves a whole group."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...linear.assembly import coordinates
from ...terms.arrays import Array, Sparse


class Colouring:
    """A pattern without the fixed variables' entries, and a colour for each free variable."""

    def __init__(self, pattern: Sparse, free: Array) -> None:
        reduced = pattern[:, free]
        self.colours = colour_columns(reduced)
        self.count = int(self.colours.max(initial=-1)) + 1
        row, column = coordinates(reduced)
        structure = (np.zeros(reduced.nnz), (row, free[column]))
        self.pattern: Sparse = sparse.csc_matrix(structure, shape=pattern.shape)
        self.row, column = coordinates(self.pattern)
        self.axis = np.searchsorted(free, column)  # of each entry, among the free variables


def colour_columns(pattern: Sparse) -> Array:
    """Greedy colours such that no two columns of one colour share a row. `pattern` is CSC."""
    rows, indptr = pattern.indices.tolist(), pattern.indptr.tolist()
    taken = [0] * pattern.shape[0]  # the colours in each row, as bits
    colours = np.empty(pattern.shape[1], np.intp)
    for column in range(pattern.shape[1]):
        own = rows[indptr[column] : indptr[column + 1]]
        used = 0
        for row in own:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        for row in own:
            taken[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return colours
