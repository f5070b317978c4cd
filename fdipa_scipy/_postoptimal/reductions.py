"""Sums and maxima over the rows and columns of sparse matrices without negative entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engine.terms.arrays import TINY, Array


def row_sums(matrix: Any) -> Array:
    return matrix @ np.ones(matrix.shape[1])


def column_max(matrix: Any) -> Array:
    """NaN is ignored."""
    matrix, largest = matrix.tocsr(), np.zeros(matrix.shape[1])
    np.fmax.at(largest, matrix.indices, matrix.data)
    return largest


def scaled(matrix: Any, rows: Array | None = None, columns: Array | None = None) -> Any:
    """diag(rows) @ matrix @ diag(columns)."""
    result = matrix.tocsr().astype(float)
    if rows is not None:
        result.data *= np.repeat(rows, np.diff(result.indptr))
    if columns is not None:
        result.data *= columns[result.indices]
    return result


def leading(matrix: Any) -> Any:
    """Marks the entries that are at least a quarter of the largest one in their row."""
    return scaled(matrix, 1 / (column_max(matrix.T) + TINY)) > 0.25
