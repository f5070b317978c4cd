"""Builds one sparse matrix from several, again and again, through index maps found once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..terms.arrays import Array, Matrix, Sparse, is_dense, with_data
from .limits import STORED_BYTES, VECTOR_BYTES, refuse_beyond_memory


class Placement(NamedTuple):
    """Stored entry `entry[k]` of a part is added at (`row[k]`, `column[k]`), times `factor[k]`."""

    entry: Array
    row: Array
    column: Array
    factor: Array


Place = Callable[[int, Array, Array], Placement]  # from a part's number, rows and columns


def coordinates(matrix: Sparse) -> tuple[Array, Array]:
    """The row and column of each stored entry of a CSR or CSC matrix."""
    major = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    return (major, matrix.indices) if matrix.format == "csr" else (matrix.indices, major)


class Assembly:
    """The pattern of the result only grows, so a part that drops zeros costs no new ordering."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.template: Sparse  # replaced only when the pattern grows
        self._keys: Array = np.zeros(0, np.int64)
        self._patterns: list[tuple[str, bytes, bytes]] = []
        self._gather: Sparse  # from the parts' stored entries to the result's

    def __call__(self, given: Sequence[Matrix], place: Place) -> Sparse:
        if not self._patterns:
            stored = sum(int(np.count_nonzero(p)) if is_dense(p) else p.nnz for p in given)
            size = STORED_BYTES * stored + VECTOR_BYTES * sum(self.shape)
            refuse_beyond_memory(size, f"matrices with {stored:,} nonzeros")
        parts = [sparse.csr_matrix(part) if is_dense(part) else part for part in given]
        patterns = [(part.format, part.indptr.tobytes(), part.indices.tobytes()) for part in parts]
        if patterns != self._patterns:
            self._map(parts, place)
            self._patterns = patterns
        values = np.concatenate([part.data for part in parts], dtype=float)
        return with_data(self.template, self._gather @ values)

    def _map(self, parts: Sequence[Sparse], place: Place) -> None:
        placed, start = [], 0
        for k, part in enumerate(parts):
            placement = place(k, *coordinates(part))
            placed.append(placement._replace(entry=placement.entry + start))
            start += len(part.data)
        entry, row, column, factor = map(np.concatenate, zip(*placed, strict=True))
        rows, columns = self.shape
        wanted = np.concatenate((self._keys, row.astype(np.int64) * columns + column))
        order = np.argsort(wanted, kind="stable")  # merges the sorted runs that the parts bring
        ordered = wanted[order]
        first = np.ones(len(wanted), bool)
        first[1:] = ordered[1:] != ordered[:-1]
        keys, new = ordered[first], order >= len(self._keys)
        order = order[new] - len(self._keys)
        starts = np.append((np.cumsum(new) - new)[first], len(order))
        self._gather = sparse.csr_matrix((factor[order], entry[order], starts), (len(keys), start))
        if not self._patterns or len(keys) > len(self._keys):
            self._keys = keys
            indptr = np.searchsorted(keys, np.arange(rows + 1, dtype=np.int64) * columns)
            structure = (np.zeros(len(keys)), keys % max(columns, 1), indptr)
            self.template = sparse.csr_matrix(structure, shape=self.shape)
