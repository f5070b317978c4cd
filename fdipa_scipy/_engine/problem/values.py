"""Reads what the user's functions return, whichever library it comes from."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..linear.limits import COPY_BYTES, SURELY_FREE, refuse_beyond_memory
from ..terms.arrays import EPS, Array, Matrix


def as_array(value: Any, name: str) -> Array:
    """What the function `name` returned, as a fresh array, since the user may reuse theirs.

    Floats that are shorter than doubles keep their type, from which their precision is read.
    """
    try:
        if value is None:
            raise TypeError
        array = to_numpy(value)
        if array.dtype.kind == "c":
            return array.astype(complex)
        return array.copy() if precision_of(array.dtype) > EPS else array.astype(float)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = f" NumPy cannot read it: {error}" if hasattr(value, "__array__") else ""
        raise ValueError(f"`{name}` must return real numbers, not {value!r:.80}.{cause}") from None


def to_numpy(value: Any) -> Array:
    """A list, a tensor, or a sparse or masked array as a plain array. Masked entries are NaN."""
    if isinstance(value, np.ma.MaskedArray):  # NumPy would read whatever lies under the mask
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))
    if sparse.issparse(value):
        return value.toarray()
    try:
        return np.asarray(value)
    except (RuntimeError, ValueError):
        if hasattr(value, "detach"):  # a tensor that records its gradient
            return np.asarray(value.detach())
        if isinstance(value, list | tuple):
            return np.asarray([to_numpy(item) for item in value])
        raise


def as_floats(value: Any) -> Array:
    """An argument as a fresh array of real numbers; None becomes NaN. Raises what NumPy raises."""
    array = to_numpy(value)
    if array.dtype.kind == "c":
        raise TypeError("It is complex.")
    return array.astype(float)


@cache
def precision_of(dtype: np.dtype[Any]) -> float:
    """The spacing above 1, found by rounding, since `finfo` does not know types like bfloat16."""
    if dtype.kind not in "fV" or dtype.itemsize >= 8:
        return EPS
    spacings = 2.0 ** -np.arange(53)
    return float(spacings[(1 + spacings).astype(dtype).astype(float) == 1 + spacings][-1])


def as_numbers(value: Any, name: str, dtype: type = float) -> tuple[Array, float]:
    """A fresh array of `dtype`, and the precision of what was returned."""
    array = as_array(value, name)
    if dtype is float and array.dtype.kind == "c":
        raise ValueError(f"`{name}` must return real numbers, not {value!r:.80}.")
    if dtype is complex and array.dtype.kind != "c":
        if not np.isnan(array).all():
            raise ValueError(
                f"Differences by 'cs' need `{name}` to return complex values for complex x."
            )
        array = array * 1j  # a failure must show in the imaginary part
    return array.astype(dtype, copy=False), precision_of(array.dtype)


def as_matrix(value: Any, shape: tuple[int, int], name: str) -> tuple[Matrix, float]:
    """A dense array, a CSR or CSC matrix, or a LinearOperator, and the precision returned."""
    if type(value) is np.ndarray and value.size > SURELY_FREE / COPY_BYTES:
        refuse_beyond_memory(COPY_BYTES * value.size, f"a copy of what `{name}` returns")
    if type(value) is np.ndarray and value.shape == shape and value.dtype == float:
        return value.copy(), EPS
    if sparse.issparse(value):
        if value.dtype.kind == "c":
            raise ValueError(f"`{name}` must return real numbers, not {value!r:.80}.")
        matrix = value.reshape((1, -1)) if value.ndim == 1 else value
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        matrix, precision = matrix.astype(float, copy=False), precision_of(value.dtype)
    elif hasattr(value, "matvec") and hasattr(value, "shape"):
        matrix, precision = as_operator(value.matvec, tuple(value.shape), name), EPS
    else:
        matrix, precision = as_numbers(value, name)
        if matrix.ndim != 2 and matrix.squeeze().shape == tuple(k for k in shape if k != 1):
            matrix = matrix.reshape(shape)  # autodiff keeps the axes of outputs of one entry
        elif matrix.ndim < 2 and matrix.size == 0 == min(shape):
            matrix = np.zeros(shape)
    if matrix.shape != shape:
        raise ValueError(f"`{name}` must return shape {shape}, not {matrix.shape}.")
    return matrix, precision


def as_operator(product: Any, shape: tuple[int, ...], name: str) -> LinearOperator:
    """`product` gets a 1-D vector of its own."""

    def matvec(vector: Array) -> Array:
        found, _ = as_numbers(product(vector.flatten()), name)
        if found.size != shape[0]:
            raise ValueError(f"`{name}` must return shape {shape[:1]}, not {found.shape}.")
        return found.ravel()

    return LinearOperator(shape, matvec, dtype=float)
