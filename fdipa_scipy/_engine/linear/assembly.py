"""Builds one sparse matrix from several, again and again, through index maps found once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Matrix, Sparse, every, is_dense, with_data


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
        self._patterns: list[tuple[str, Array, Array]] = []
        self._entry = self._target = self._factor = EMPTY

    def __call__(self, parts: Sequence[Matrix], place: Place) -> Sparse:
        data = self.data(parts, place)
        return with_data(self.template, data)

    def data(self, given: Sequence[Matrix], place: Place) -> Array:
        parts = [sparse.csr_matrix(part) if is_dense(part) else part for part in given]
        if not self._unchanged(parts):
            self._map(parts, place)
        values = np.concatenate([part.data for part in parts])[self._entry] * self._factor
        return np.bincount(self._target, values, len(self._keys)).astype(float, copy=False)

    def _unchanged(self, parts: Sequence[Sparse]) -> bool:
        return len(parts) == len(self._patterns) and all(
            part.format == form
            and part.indices.shape == indices.shape
            and every(part.indices == indices)
            and every(part.indptr == indptr)
            for part, (form, indptr, indices) in zip(parts, self._patterns, strict=True)
        )

    def _map(self, parts: Sequence[Sparse], place: Place) -> None:
        first_time = not self._patterns
        self._patterns = [(part.format, part.indptr.copy(), part.indices.copy()) for part in parts]
        placed, start = [], 0
        for k, part in enumerate(parts):
            placement = place(k, *coordinates(part))
            placed.append(placement._replace(entry=placement.entry + start))
            start += len(part.data)
        self._entry, row, column, self._factor = map(np.concatenate, zip(*placed, strict=True))
        rows, columns = self.shape
        wanted = np.concatenate((self._keys, row.astype(np.int64) * columns + column))
        order = np.argsort(wanted, kind="stable")  # merges the sorted runs that the parts bring
        ordered = wanted[order]
        first = np.ones(len(wanted), bool)
        first[1:] = ordered[1:] != ordered[:-1]
        position = np.empty(len(wanted), np.intp)
        position[order] = np.cumsum(first) - 1
        self._target, keys = position[len(self._keys) :].copy(), ordered[first]
        if first_time or len(keys) > len(self._keys):
            self._keys = keys
            indptr = np.searchsorted(keys, np.arange(rows + 1, dtype=np.int64) * columns)
            structure = (np.zeros(len(keys)), keys % max(columns, 1), indptr)
            self.template = sparse.csr_matrix(structure, shape=self.shape)
