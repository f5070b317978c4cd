"""Array helpers that treat dense and sparse alike and cost little on short vectors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Array: TypeAlias = NDArray[Any]


class Sparse(Protocol):
    """What the engine uses of a SciPy matrix in CSR or CSC form. SciPy ships no types."""

    data: Array
    indices: Array
    indptr: Array
    format: str
    shape: tuple[int, int]
    ndim: int
    nnz: int
    size: int  # the stored entries
    T: Sparse

    def dot(self, other: Array) -> Array: ...
    def toarray(self) -> Array: ...
    def diagonal(self) -> Array: ...
    def copy(self) -> Sparse: ...
    def __getitem__(self, index: Any) -> Sparse: ...
    def __matmul__(self, other: Any) -> Any: ...
    def __add__(self, other: Any) -> Any: ...
    def __sub__(self, other: Any) -> Any: ...
    def __rsub__(self, other: Any) -> Any: ...


Matrix: TypeAlias = "Array | Sparse"

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor from zero
EMPTY: Array = np.zeros(0)


def largest(values: Array) -> float:
    """The largest entry, or NaN if there is one. Five times faster than `max` on short arrays."""
    return values.item(values.argmax())


def max_norm(values: Array) -> float:
    return largest(abs(values)) if values.size else 0.0


def every(mask: Array) -> bool:
    return b"\0" not in mask.tobytes()  # the fastest way by far on short arrays


def some(mask: Array) -> bool:
    return b"\1" in mask.tobytes()


def is_dense(matrix: object) -> TypeIs[Array]:
    return type(matrix) is np.ndarray


def is_finite(matrix: Matrix) -> bool:
    return every(np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data))


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def with_data(matrix: Sparse, data: Array) -> Sparse:
    """A sparse matrix on the same pattern, without the constructor's checks."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=data)
    return twin


def absolute(matrix: Matrix) -> Matrix:
    return abs(matrix) if isinstance(matrix, np.ndarray) else with_data(matrix, abs(matrix.data))


def squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if is_dense(matrix) else with_data(matrix, matrix.data**2)


def row_norms(matrix: Matrix, column_scale: Array) -> Array:
    """The 2-norm of each row of `matrix @ diag(column_scale)`."""
    return np.sqrt(squared(matrix).dot(column_scale * column_scale))
