"""Array helpers that treat dense and sparse alike and cost little on short vectors."""

from __future__ import annotations

import copy
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D ndarray, or a SciPy sparse matrix in CSR or CSC form

EPS = float(np.finfo(float).eps)
TINY = 1e-300
EMPTY: Array = np.zeros(0)


def largest(values: Array) -> float:
    """The largest entry, or NaN if there is one. Five times faster than `max` on short arrays."""
    return values.item(values.argmax())


def max_norm(values: Array) -> float:
    return largest(abs(values)) if values.size else 0.0


def every(mask: Array) -> bool:
    return bool(np.count_nonzero(mask) == mask.size)


def is_dense(matrix: Matrix) -> bool:
    return type(matrix) is np.ndarray


def is_finite(matrix: Matrix) -> bool:
    return every(np.isfinite(matrix if type(matrix) is np.ndarray else matrix.data))


def dense(matrix: Matrix) -> Array:
    return matrix if type(matrix) is np.ndarray else matrix.toarray()


def with_data(matrix: Matrix, data: Array) -> Matrix:
    """A sparse matrix on the same pattern, without the constructor's checks."""
    twin = copy.copy(matrix)
    twin.data = data
    return twin


def absolute(matrix: Matrix) -> Matrix:
    return abs(matrix) if type(matrix) is np.ndarray else with_data(matrix, abs(matrix.data))


def row_norms(matrix: Matrix, column_scale: Array) -> Array:
    """The 2-norm of each row of `matrix @ diag(column_scale)`."""
    squares = matrix * matrix if is_dense(matrix) else with_data(matrix, matrix.data**2)
    return np.sqrt(squares.dot(column_scale * column_scale))
